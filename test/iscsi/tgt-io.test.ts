import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { GIB, KIB, MIB, TIB } from '../../src/util/units.js';
import {
  claiming,
  failure,
  filled,
  open,
  qemuIo,
  readBack,
  startTgt,
  THIN,
  withQemu,
  withTgt,
} from './support.js';

const DIGESTS = { HeaderDigest: 'CRC32C', DataDigest: 'CRC32C' };
const TARGETS = {
  'its defaults': {},
  '4,096-byte sectors': { sectorBytes: 4096 },
  digests: { keys: DIGESTS },
  'no immediate data': { keys: { ImmediateData: 'No', MaxBurstLength: 16384, FirstBurstLength: 8192 } },
  'unsolicited data': { keys: { InitialR2T: 'No', MaxRecvDataSegmentLength: 4096 } },
  'unsolicited data alone': { keys: { InitialR2T: 'No', ImmediateData: 'No', ...DIGESTS } },
  'long segments': {
    keys: { MaxRecvDataSegmentLength: 262144, FirstBurstLength: 262144, MaxOutstandingR2T: 4 },
  },
  'a short queue': { keys: { MaxQueueCmd: 2 } },
};

for (const [name, options] of Object.entries(TARGETS)) {
  withQemu(`qemu reads back writes of any size and alignment, from tgt with ${name}`, async () => {
    const tgt = await startTgt({ sizeBytes: 8 * MIB, ...options });
    const session = await open(tgt.uri);
    const random = new SeededRandom(name.length);
    const model = randomBytes(8 * MIB);
    const pieces = [];
    for (let at = 0; at < model.length; at += pieces.at(-1).data.length) {
      pieces.push({ at, data: model.subarray(at, at + 1 + random.below(2 ** random.below(22))) });
    }
    await Promise.all(pieces.map(({ at, data }, index) => session.write(at, data, { fua: index === 3 })));
    await session.flush();
    const reads = await Promise.all(pieces.map(({ at, data }) => readBack(session, at, data.length)));
    expect(Buffer.concat(reads).equals(model)).toBe(true);
    await session.close();

    const copy = join(tgt.folder, 'copy.img');
    execFileSync('qemu-img', ['convert', '-f', 'raw', '-O', 'raw', tgt.uri, copy]);
    expect(readFileSync(copy).equals(model)).toBe(true);
  });
}

withQemu('a LUN of 3 TiB is addressed exactly, in both directions', async () => {
  const tgt = await startTgt({ sizeBytes: 3 * TIB });
  const session = await open(tgt.uri);
  expect(session.info).toEqual({ sizeBytes: 3 * TIB, readOnly: false, canPunch: false });
  await session.write(3 * TIB - 1, filled(7, 1));
  await qemuIo(tgt.uri, `read -P 7 ${3 * TIB - 1} 1`, `write -P 9 ${2 * TIB + 512} 512`);
  expect(await readBack(session, 2 * TIB + 512, 512)).toEqual(filled(9, 512));
  expect(tgt.peek(TIB - 1, 1)).toEqual(filled(0, 1));
});

withTgt(
  '1,024 bytes at offset 1,024 reach a LUN of 4,096-byte sectors, and so do 32 MiB at 512',
  async () => {
    const tgt = await startTgt({ sectorBytes: 4096, sizeBytes: 40 * MIB });
    const session = await open(tgt.uri);
    const data = randomBytes(32 * MIB);
    await session.write(512, data);
    await session.write(1024, data.fill(5, 512, 1536).subarray(512, 1536));
    expect((await readBack(session, 512, data.length)).equals(data)).toBe(true);
    expect(tgt.peek(0, 4096)).toEqual(Buffer.concat([filled(0, 512), data], 4096));
  },
);

withTgt('LUNs above 255 are reached', async () => {
  const tgt = await startTgt();
  await tgt.addLun(300, MIB);
  expect((await open(tgt.uri.replace(/1$/, '300'))).info.sizeBytes).toBe(MIB);
});

for (const action of ['trim', 'zero']) {
  withTgt(`a ${action} of nearly 4 GiB on a thin LUN frees both ends, and spares the next byte`, async () => {
    const tgt = await startTgt({ sizeBytes: 8 * GIB, lunParams: THIN });
    const session = await open(tgt.uri, claiming(1));
    const lengthBytes = 0xfffff000;
    expect(session.info.canPunch).toBe(true);
    for (const at of [0, 2 * GIB, lengthBytes - MIB]) await session.write(at, filled(1, MIB + 1));
    await session[action](0, lengthBytes, { mayPunch: true, fua: true });
    expect(await readBack(session, 0, 4096)).toEqual(filled(0));
    expect([...(await readBack(session, lengthBytes - 1, 2))]).toEqual([0, 1]);
    expect(statSync(tgt.image).blocks * 512).toBeLessThan(64 * KIB);
  });
}

withTgt('a blank thin LUN is zeroed without being read', async () => {
  const session = await open((await startTgt({ sizeBytes: 64 * GIB, lunParams: THIN })).uri, claiming(1));
  const read = vi.spyOn(session.sectors, 'read').mockRejectedValue(new Error('it was read'));
  await session.zero(0, 64 * GIB, { mayPunch: true });
  expect([read.mock.calls, session.info.canPunch]).toEqual([[], true]);
});

withTgt('a whole 2 TiB LUN is trimmed', async () => {
  const tgt = await startTgt({ sizeBytes: 2 * TIB, lunParams: THIN });
  const session = await open(tgt.uri, claiming(1));
  await session.write(2 * TIB - 4096, filled(1));
  await session.trim(0, 2 * TIB);
  expect(tgt.peek(2 * TIB - 4096, 4096)).toEqual(filled(0));
});

for (const lunParams of [undefined, THIN]) {
  withTgt(
    `zeroing is exact and keeps its space unless it may punch, on a ${lunParams ? 'thin' : 'thick'} LUN`,
    async () => {
      const tgt = await startTgt({ lunParams });
      const session = await open(tgt.uri);
      await session.write(0, filled(1, 3 * MIB));
      await session.zero(100, 2 * MIB, { mayPunch: !lunParams });
      const expected = filled(1, 3 * MIB).fill(0, 100, 100 + 2 * MIB);
      expect(tgt.peek(0, 3 * MIB).equals(expected)).toBe(true);
      expect(statSync(tgt.image).blocks * 512).toBeGreaterThanOrEqual(3 * MIB);
    },
  );
}

withTgt('a read-only LUN says so, and refuses writes', async () => {
  const session = await open((await startTgt({ lunParams: 'readonly=1' })).uri);
  expect(session.info.readOnly).toBe(true);
  await expect(session.write(0, filled(1))).rejects.toMatchObject(failure('READ_ONLY'));
  expect(await readBack(session, 0, 4096)).toEqual(filled(0));
});

withTgt('a LUN that is added during I/O costs no request', async () => {
  const tgt = await startTgt();
  const session = await open(tgt.uri, claiming(1));
  let isAdding = true;
  const churn = async (lane) => {
    for (let round = 0, left = 3; left > 0; round++, left -= isAdding ? 0 : 1) {
      await session.write(lane * 4096, filled(round % 256));
      expect((await readBack(session, lane * 4096, 4096))[4095]).toBe(round % 256);
    }
  };
  const lanes = Promise.all([0, 1, 2, 3].map(churn));
  for (const lun of [2, 3, 4]) await tgt.addLun(lun, MIB);
  isAdding = false;
  await lanes;
});

withTgt("tgt's pings are answered, so it keeps an idle session", async () => {
  const tgt = await startTgt({ keys: { nop_count: 2, nop_interval: 1 } });
  const session = await open(tgt.uri, {}, { pollMs: 600_000 });
  const added = vi.spyOn(session.connection, 'add');
  await vi.waitUntil(() => added.mock.calls.length > 3, 30_000);
  await session.write(0, filled(1));
});

withTgt('a LUN that tgt makes anew, with no word and no reservation, ends the session', async () => {
  const tgt = await startTgt({ sizeBytes: MIB });
  const session = await open(tgt.uri, claiming(1), { pollMs: 600_000 });
  await tgt.resize(2 * MIB);
  await session.poll();
  expect(await session.ended).toMatchObject(failure('UNREACHABLE', /lost its reservation/));
  const next = await open(tgt.uri, claiming(1));
  expect([next.facts.sizeBytes, next.fence]).toEqual([2 * MIB, 'reservation']);
  await next.write(2 * MIB - 4096, filled(1));
});

withTgt('closing finishes what is in flight, logs out, and refuses more', async () => {
  const tgt = await startTgt();
  const session = await open(tgt.uri);
  const written = session.write(1, filled(3, 20 * MIB));
  await session.close();
  await written;
  expect(tgt.peek(20 * MIB, 1)).toEqual(filled(3, 1));
  expect(await session.ended).toMatchObject({ code: 'CLOSED' });
  await expect(session.trim(0, 4096)).rejects.toMatchObject({ code: 'CLOSED' });
});

withTgt('a session ends with its target', async () => {
  const tgt = await startTgt();
  const session = await open(tgt.uri);
  await tgt.restart();
  expect(await session.ended).toMatchObject(failure('UNREACHABLE'));
  await expect(session.flush()).rejects.toMatchObject(failure('UNREACHABLE'));
});

withTgt("tgt's default ids are no identity, and ids that were set are", async () => {
  const identityWith = async (lunParams) => (await open((await startTgt({ lunParams })).uri)).facts.identity;
  expect(await identityWith(undefined)).toBeUndefined();
  // These two have the same hex digits, and so the same NAA name.
  expect(await identityWith('scsi_id=north')).toBe('t10.north');
  expect(await identityWith('scsi_id=south')).toBe('t10.south');
});

withTgt("tgt's defaults are warned of, with the settings that end the warnings", async () => {
  const warningsWith = async (lunParams) => (await open((await startTgt({ lunParams })).uri)).warnings;
  expect(await warningsWith(undefined)).toEqual([
    expect.stringContaining('thin_provisioning=1'),
    expect.stringContaining('scsi_id'),
  ]);
  expect(await warningsWith(`${THIN},scsi_id=north`)).toEqual([]);
});
