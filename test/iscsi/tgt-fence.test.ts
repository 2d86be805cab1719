import { expect, vi } from 'vitest';
import { iscsiConnector } from '../../iscsi/connector.js';
import { keyOf } from '../../iscsi/reservation-key.js';
import { readHolder } from '../../iscsi/reservation.js';
import { RESERVE_IN, RESERVE_OUT, reserveIn, reserveOut, unmap } from '../../iscsi/scsi.js';
import {
  claiming,
  failure,
  filled,
  open,
  qemuIo,
  rawUnit,
  readBack,
  startTgt,
  THIN,
  withQemu,
  withTgt,
} from './support.js';

const OTHER_VOLUME = { volumeId: '00000000000000bb' };
const THIRD_VOLUME = { volumeId: '00000000000000cc' };
const DISCARDED = failure('FOREIGN', /was taken from this volume/);
const keyFor = (epoch) => keyOf(claiming(epoch).claim);
/** A session under another name cannot be ended by a claim, so only the reservation stands in its way. */
const renamed = (uri) => `${uri}?initiator_name=iqn.2026-12.test.belay:other`;
const holderOf = async (tgt) => (await readHolder(await rawUnit(tgt.uri)))?.key;
const keyCount = async (tgt) =>
  (await (await rawUnit(tgt.uri)).ask(reserveIn(RESERVE_IN.keys))).readUInt32BE(4) / 8;

withQemu('others read but cannot write until the owner releases, and closing is not releasing', async () => {
  const tgt = await startTgt();
  const first = await open(tgt.uri, claiming(1));
  expect(first.fence).toBe('reservation');
  await first.write(0, filled(1));
  await first.close();

  const reader = await open(tgt.uri);
  expect(await readBack(reader, 0, 4096)).toEqual(filled(1));
  await expect(reader.write(0, filled(2))).rejects.toMatchObject(failure('FOREIGN', /reserved/));
  await expect(qemuIo(tgt.uri, 'write -P 2 0 4096')).rejects.toThrow();
  expect(tgt.peek(0, 4096)).toEqual(filled(1));

  await (await open(tgt.uri, claiming(1))).release();
  await qemuIo(tgt.uri, 'write -P 2 0 4096');
  expect(tgt.peek(0, 4096)).toEqual(filled(2));
});

withTgt('an owner that reconnects takes its reservation back, and ends its earlier session', async () => {
  const tgt = await startTgt();
  const connector = iscsiConnector(tgt.uri);
  let session = await open(connector, claiming(3));
  for (let round = 1; round <= 4; round++) {
    const earlier = session;
    session = await open(connector, claiming(3));
    await earlier.ended;
    await session.write(0, filled(round));
  }
  expect([await holderOf(tgt), await keyCount(tgt), tgt.peek(0, 1)[0]]).toEqual([keyFor(3), 1, 4]);
});

withTgt(
  "a newer epoch ends the old owner's session, which never gets the LUN back, even once it is free",
  async () => {
    const tgt = await startTgt();
    const old = await open(tgt.uri, claiming(1), { pollMs: 600_000 });
    const heir = await open(tgt.uri, claiming(2));
    await old.ended;
    await expect(open(tgt.uri, claiming(1))).rejects.toMatchObject(failure('FENCED'));
    await heir.write(0, filled(2));
    await heir.release();
    await heir.close();
    await expect(open(tgt.uri, claiming(1, { seize: true }))).rejects.toMatchObject(failure('FENCED'));
    expect([await holderOf(tgt), await keyCount(tgt)]).toEqual([undefined, 1]);
  },
);

for (const [name, act] of Object.entries({
  write: (session) => session.write(0, filled(1)),
  trim: (session) => session.trim(0, 4096),
  punch: (session) => session.zero(0, 4096, { mayPunch: true }),
})) {
  withTgt(`a fenced owner's ${name} changes nothing, even if its session lives on`, async () => {
    const tgt = await startTgt({ lunParams: THIN });
    const old = await open(renamed(tgt.uri), claiming(1), { pollMs: 600_000 });
    await (await open(tgt.uri, claiming(2))).write(0, filled(2));
    // The first command only meets a unit attention. Those behind it meet the reservation.
    const outcomes = await Promise.allSettled([act(old), act(old), act(old)]);
    expect(outcomes).toMatchObject(Array(3).fill({ reason: { code: 'FENCED' } }));
    await (await open(tgt.uri, claiming(2))).flush();
    expect(tgt.peek(0, 4096)).toEqual(filled(2));
  });
}

withTgt('tgt lets a bare UNMAP through a reservation', async () => {
  const tgt = await startTgt({ lunParams: THIN });
  await (await open(tgt.uri, claiming(1))).write(0, filled(1));
  await (await rawUnit(tgt.uri)).run(unmap(0, 8));
  expect(tgt.peek(0, 4096)).toEqual(filled(0));
});

withTgt('an UNMAP that left before a takeover, and arrives after it, finds no session', async () => {
  const tgt = await startTgt({ lunParams: THIN });
  const old = await open(tgt.uri, claiming(1), { pollMs: 600_000 });
  const { wire } = old.connection;
  const lend = wire.lend.bind(wire);
  const held = [];
  vi.spyOn(wire, 'lend').mockImplementation((parts, returned) =>
    parts[0][32] === 0x42 ? held.push(parts) : lend(parts, returned),
  );
  const trims = Promise.allSettled([old.trim(0, 4096), old.trim(0, 4096)]);
  await vi.waitUntil(() => old.unit.tasks.inFlight.size === 2 && held.length > 0, 30_000);
  await (await open(tgt.uri, claiming(2))).write(0, filled(2));
  for (const parts of held) lend(parts, () => {});
  expect(await trims).toMatchObject(Array(2).fill({ reason: { code: 'UNREACHABLE' } }));
  expect(tgt.peek(0, 4096)).toEqual(filled(2));
});

withTgt(
  'after tgt forgets, the owner reserves again, and one that knows it was fenced does not',
  async () => {
    const tgt = await startTgt();
    const [refused, preempted, owner] = [tgt.uri, renamed(tgt.uri), tgt.uri].map((uri) =>
      iscsiConnector(uri),
    );
    const idle = await open(preempted, claiming(1), {});
    await open(owner, claiming(2));
    await expect(idle.flush()).rejects.toMatchObject(failure('FENCED'));
    await expect(open(refused, claiming(1))).rejects.toMatchObject(failure('FENCED'));

    await tgt.restart();
    await expect(open(refused, claiming(1))).rejects.toMatchObject(failure('FENCED'));
    await expect(open(preempted, claiming(1))).rejects.toMatchObject(failure('FENCED'));
    const leaseless = { ...claiming(1), maySend: () => false };
    await expect(open(tgt.uri, leaseless)).rejects.toMatchObject(failure('NO_LEASE'));
    expect(await keyCount(tgt)).toBe(0);
    await open(owner, claiming(2));
    expect(await holderOf(tgt)).toBe(keyFor(2));
    await open(refused, claiming(3));
    expect(await holderOf(tgt)).toBe(keyFor(3));
  },
);

withTgt('of claims that race, the highest epoch ends up with the LUN', async () => {
  const tgt = await startTgt();
  for (let base = 0; base < 100; base += 10) {
    const epochs = base % 20 ? [1, 2, 3] : [3, 1, 2];
    const outcomes = await Promise.allSettled(epochs.map((epoch) => open(tgt.uri, claiming(base + epoch))));
    const writes = await Promise.allSettled(outcomes.map(async ({ value }) => value.write(0, filled(1))));
    expect(writes.map(({ status }) => status === 'fulfilled')).toEqual(epochs.map((epoch) => epoch === 3));
    expect(await holderOf(tgt)).toBe(keyFor(base + 3));
  }
});

withTgt("another volume's LUN is refused until it is released or seized", async () => {
  const tgt = await startTgt();
  const first = await open(tgt.uri, claiming(9));
  await expect(open(tgt.uri, claiming(1, OTHER_VOLUME))).rejects.toMatchObject(
    failure('FOREIGN', /another belay volume/),
  );
  await first.write(0, filled(1));
  const second = await open(tgt.uri, claiming(1, { ...OTHER_VOLUME, seize: true }));
  await first.ended;
  await expect(open(tgt.uri, claiming(10))).rejects.toMatchObject(failure('FOREIGN'));
  await second.release();
  await (await open(tgt.uri, claiming(1, THIRD_VOLUME))).write(0, filled(2));
});

withTgt(
  'a seized volume stays barred through later owners, and returns only with nothing dirty',
  async () => {
    const tgt = await startTgt();
    await open(tgt.uri, claiming(1));
    await (await open(tgt.uri, claiming(1, { ...OTHER_VOLUME, seize: true }))).release();
    await (await open(tgt.uri, claiming(1, THIRD_VOLUME))).release();
    for (const claim of [claiming(1), claiming(2), claiming(3, { seize: true })])
      await expect(open(tgt.uri, claim)).rejects.toMatchObject(DISCARDED);
    expect(await holderOf(tgt)).toBeUndefined();

    const connector = iscsiConnector(tgt.uri);
    await open(connector, claiming(4, { fresh: true }));
    await open(connector, claiming(4));
    await expect(open(tgt.uri, claiming(3))).rejects.toMatchObject(failure('FENCED'));
    await (await open(tgt.uri, claiming(5))).write(0, filled(1));
    expect(await keyCount(tgt)).toBe(1);
  },
);

withTgt('after tgt forgets a seizure, those who knew of it keep to it', async () => {
  const tgt = await startTgt();
  const [former, heir] = [iscsiConnector(tgt.uri), iscsiConnector(tgt.uri)];
  await open(former, claiming(1));
  await open(heir, claiming(1, { ...OTHER_VOLUME, seize: true }));
  await expect(open(former, claiming(1))).rejects.toMatchObject(DISCARDED);
  await tgt.restart();
  await expect(open(former, claiming(1))).rejects.toMatchObject(DISCARDED);
  await (await open(heir, claiming(1, OTHER_VOLUME))).release();
  await expect(open(tgt.uri, claiming(2))).rejects.toMatchObject(DISCARDED);
});

withTgt('only the latest 16 seizures keep a key', async () => {
  const tgt = await startTgt();
  const volume = (index) => claiming(1, { volumeId: String(index).padStart(16, '0'), seize: true });
  for (let index = 0; index < 19; index++) await open(tgt.uri, volume(index));
  expect(await keyCount(tgt)).toBe(17);
  await expect(open(tgt.uri, volume(2))).rejects.toMatchObject(DISCARDED);
});

withTgt("a reservation that is not belay's is never broken, nor such a key removed", async () => {
  const tgt = await startTgt();
  const cluster = await rawUnit(tgt.uri);
  await cluster.run(reserveOut(RESERVE_OUT.register, 0n, 0x1234n));
  await cluster.run(reserveOut(RESERVE_OUT.reserve, 0x1234n));
  await expect(open(tgt.uri, claiming(1, { seize: true }))).rejects.toMatchObject(
    failure('FOREIGN', /0x0000000000001234, which is not belay's/),
  );
  expect([await holderOf(tgt), await keyCount(tgt)]).toEqual([0x1234n, 1]);
  await cluster.run(reserveOut(RESERVE_OUT.release, 0x1234n));
  await open(tgt.uri, claiming(1));
  expect(await keyCount(tgt)).toBe(2);
});

withTgt('an owner whose reservation an operator cleared stops, and may take it again', async () => {
  const tgt = await startTgt();
  const connector = iscsiConnector(tgt.uri);
  const session = await open(connector, claiming(1));
  const operator = await rawUnit(tgt.uri);
  const CLEAR = 3;
  await operator.run(reserveOut(RESERVE_OUT.register, 0n, 0x1234n));
  await operator.run(reserveOut(CLEAR, 0x1234n));
  await expect(session.write(0, filled(1))).rejects.toMatchObject(
    failure('UNREACHABLE', /lost its reservation/),
  );
  expect(tgt.peek(0, 4096)).toEqual(filled(0));
  await open(connector, claiming(1));
  expect(await holderOf(tgt)).toBe(keyFor(1));
});

withTgt('a disk that fails its check is not claimed', async () => {
  const tgt = await startTgt({ sizeBytes: 8192 });
  const check = ({ sizeBytes }) => {
    throw new Error(`not the disk of ${sizeBytes} bytes`);
  };
  await expect(open(tgt.uri, { ...claiming(1), check })).rejects.toThrow('not the disk of 8192 bytes');
  expect(await keyCount(tgt)).toBe(0);
});

withTgt('a write is not sent once the lease has gone, though it was submitted before', async () => {
  const tgt = await startTgt();
  let hasLease = true;
  const session = await open(tgt.uri, { ...claiming(1), maySend: () => hasLease });
  const written = session.write(0, filled(1));
  hasLease = false;
  await expect(written).rejects.toMatchObject(failure('NO_LEASE'));
  expect(await session.ended).toMatchObject(failure('NO_LEASE'));
  await (await open(tgt.uri, claiming(2))).flush();
  expect(tgt.peek(0, 4096)).toEqual(filled(0));
});
