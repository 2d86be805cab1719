import fc from 'fast-check';
import { expect, test } from 'vitest';
import { iscsiConnector } from '../../iscsi/connector.js';
import { Framing, newHeader } from '../../iscsi/pdu.js';
import { BelayError } from '../../src/errors.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { bytesWith, ScriptedTarget } from './scripted-target.js';
import { claiming, filled, open, readBack } from './support.js';

function encoded(framing, data) {
  const parts = [];
  framing.encode(newHeader(0x25, 0x80, 7), data, parts);
  return Buffer.concat(parts);
}

/** Undefined while the PDU is incomplete. */
function decoded(framing, bytes, end = bytes.length) {
  const lengthBytes = framing.measure(bytes, 0, end);
  return lengthBytes > end ? undefined : framing.dataOf(bytes, 0, lengthBytes);
}

const framingWith = (headerDigest, dataDigest) => Object.assign(new Framing(), { headerDigest, dataDigest });

test("a digest matches the standard's example", () => {
  expect(encoded(framingWith(false, true), Buffer.alloc(32)).toString('hex', 80)).toBe('aa36918a');
});

test('a PDU is read once its last byte is there, and not before', () => {
  const property = fc.property(
    fc.boolean(),
    fc.boolean(),
    fc.uint8Array({ maxLength: 70 }),
    (header, data, content) => {
      const framing = framingWith(header, data);
      const bytes = encoded(framing, Buffer.from(content));
      for (let end = 0; end < bytes.length; end++) expect(decoded(framing, bytes, end)).toBeUndefined();
      expect(decoded(framing, bytes)).toEqual(Buffer.from(content));
    },
  );
  fc.assert(property, { seed: 1 });
});

test('with digests, no flipped bit gets through', () => {
  const framing = framingWith(true, true);
  const good = Buffer.concat([encoded(framing, filled(1, 33)), filled(0, 1024)]);
  for (let bit = 0; bit < (good.length - 1024) * 8; bit++) {
    const bytes = Buffer.from(good);
    bytes[bit >> 3] ^= 1 << (bit & 7);
    expect(() => decoded(framing, bytes)).toThrow(/digest is wrong/);
  }
});

test('a session works when the target sends one byte at a time', async () => {
  let sending = Promise.resolve();
  const transmit = (socket, bytes) => {
    for (const byte of bytes)
      sending = sending.then(
        () => new Promise((sent) => socket.write(Buffer.of(byte), () => setImmediate(sent))),
      );
  };
  const session = await open((await ScriptedTarget.start({ transmit })).uri);
  await session.write(0, filled(5, 16384));
  expect(await readBack(session, 8000, 512)).toEqual(filled(5, 512));
});

test('whatever a target garbles, each request settles, fails with a code, and stays in its buffer', async () => {
  const target = await ScriptedTarget.start({
    provisioning: 'c0',
    pages: {
      0x83: bytesWith(16, { 2: '000c', 4: '010300085001405000000001' }),
      0xb0: bytesWith(64, { 20: '00000100' }),
      0xb2: bytesWith(8, { 5: 'c4' }),
    },
  });
  const outcomes = new Set();
  for (let seed = 0; seed < 400; seed++) {
    const random = new SeededRandom(seed);
    let untilDamage = random.below(34);
    target.transmit = (socket, bytes) => {
      if (untilDamage-- === 0) {
        const reach = Math.min(bytes.length, random.below(2) ? 8 : 96);
        for (let count = random.below(4); count >= 0; count--) bytes[random.below(reach)] = random.below(256);
      }
      // Damage can leave either side waiting for the other, which is not worth a timeout.
      clearTimeout(socket.deadline);
      socket.deadline = setTimeout(() => socket.destroy(), 25);
      socket.write(bytes);
    };
    const fenced = filled(0xee, 3 * 4096);
    let session;
    try {
      session = await iscsiConnector(target.uri).open(claiming(1));
      await session.write(0, filled(1, 16384));
      await session.read(0, fenced.subarray(4096, 8192));
      await session.zero(0, 4096, { mayPunch: true, fua: true });
      await session.close();
      outcomes.add('done');
    } catch (error) {
      expect(error, `seed ${seed}`).toBeInstanceOf(BelayError);
      outcomes.add(error.code);
      session?.destroy(error);
    }
    expect(fenced.fill(0xee, 4096, 8192).every((byte) => byte === 0xee)).toBe(true);
  }
  expect([...outcomes]).toEqual(expect.arrayContaining(['done', 'PROTOCOL', 'UNREACHABLE']));
});
