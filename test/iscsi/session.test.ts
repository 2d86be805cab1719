import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { iscsiConnector } from '../../iscsi/connector.js';
import { keyOf } from '../../iscsi/reservation-key.js';
import { KIB, MIB } from '../../src/util/units.js';
import { bytesWith, OPCODE, ScriptedTarget, sense } from './scripted-target.js';
import { claiming, failure, filled, open, readBack } from './support.js';

const until = (holds) => vi.waitUntil(holds, { timeout: 30_000, interval: 2 });
const never = () => new Promise(() => {});
const naa = (last) => bytesWith(16, { 2: '000c', 4: `010300085001405000000${last}` });
const THIN = {
  provisioning: 'c0',
  pages: { 0xb0: bytesWith(64, { 20: '00000100', 40: '00000200' }), 0xb2: bytesWith(8, { 5: 'c4' }) },
};

async function start(changes = {}, options = {}) {
  const target = await ScriptedTarget.start(changes);
  return { target, session: await open(target.uri, {}, { pollMs: 600_000, ...options }) };
}

test.each([
  ['BUSY', { status: 0x08 }],
  ['TASK SET FULL', { status: 0x28 }],
  ['TASK ABORTED', { status: 0x40 }],
  ['becoming ready', sense(2, 0x0401)],
  ['an aborted command', sense(0xb, 0x4705)],
  ['a unit attention', sense(6, 0x3f01)],
  ['a new list of LUNs, in descriptor format', sense(6, 0x3f0e, 0x72)],
])('a write is tried again after %s', async (_, reply) => {
  const { target, session } = await start();
  target.answer(OPCODE.write, reply, reply, reply);
  await session.write(0, filled(1));
  expect([target.sent(OPCODE.write).length, target.disk[4095]]).toEqual([4, 1]);
});

test.each([
  ['a medium error', sense(3, 0x1100), 'IO', /sense 03\/11\/00/],
  ['a full pool', sense(7, 0x2707), 'NO_SPACE', /pool is full/],
  ['write protection', sense(7, 0x2700), 'READ_ONLY', /read-only/],
  ["a fault of LIO's disk", sense(2, 0x0800), 'IO', /I\/O error/],
  ['a residual', { flags: 0x82 }, 'IO', /only part/],
  ['no sense data', { status: 2 }, 'IO', /I\/O error/],
  ['an unknown status', { status: 0x30 }, 'IO', /status 48/],
])('a write fails on %s, and the session lives', async (_, reply, code, words) => {
  const { target, session } = await start();
  target.answer(OPCODE.write, reply);
  await expect(session.write(0, filled(1))).rejects.toMatchObject(failure(code, words));
  await session.write(0, filled(1));
});

test('a read that is answered GOOD with bytes missing fails, and a recovered error does not', async () => {
  const { target, session } = await start();
  target.answer(OPCODE.read, { data: filled(1, 2048) }, { ...sense(1, 0x1701), data: filled(2) });
  await expect(readBack(session, 0, 4096)).rejects.toMatchObject(failure('IO', /only part/));
  expect(await readBack(session, 0, 4096)).toEqual(filled(2));
});

test.each([
  ['a reset', sense(6, 0x2900), 'UNREACHABLE'],
  ['a reset of the LUN', sense(6, 0x2903), 'UNREACHABLE'],
  ['a deferred error', sense(3, 0x0c00, 0x71), 'IO'],
  ['a failed flush', sense(3, 0x1100), 'IO'],
  ['a missing LUN', sense(5, 0x2500), 'NOT_FOUND'],
  ['a write cache that cannot be flushed', sense(5, 0x2000), 'UNSUPPORTED'],
])('%s ends the session, so that no later flush vouches for lost writes', async (_, reply, code) => {
  const { target, session } = await start();
  await session.write(0, filled(1));
  target.answer(OPCODE.flush, reply);
  await expect(session.flush()).rejects.toMatchObject({ code });
  await expect(session.flush()).rejects.toBe(await session.ended);
});

test('a deferred error ends the session on any command', async () => {
  const { target, session } = await start();
  target.answer(OPCODE.read, sense(3, 0x0c00, 0x73));
  await expect(readBack(session, 0, 512)).rejects.toMatchObject(failure('IO', /earlier write/));
  await session.ended;
});

test('FUA is a bit where the target has it, and a flush where it has not', async () => {
  for (const [mode, bit, flushes] of [
    [bytesWith(24, { 2: '10' }), 8, 0],
    [bytesWith(24), 0, 1],
  ]) {
    const { target, session } = await start({ mode });
    await session.write(0, filled(1), { fua: true });
    expect([target.sent(OPCODE.write)[0].cdb[1], target.sent(OPCODE.flush).length]).toEqual([bit, flushes]);
  }
});

test('a target with no write cache need not know how to flush', async () => {
  const { target, session } = await start({ mode: bytesWith(24, { 4: '081200' }) });
  target.answer(OPCODE.flush, sense(5, 0x2000));
  await expect(session.flush()).resolves.toBeUndefined();
});

/** Time passes only in `pass`. */
function manualClock() {
  let nowMs = 0;
  const timers = new Set<{ atMs: number; run: () => void }>();
  return {
    nowMs: () => nowMs,
    after(delayMs, run) {
      const timer = { atMs: nowMs + delayMs, run };
      timers.add(timer);
      return { cancel: () => timers.delete(timer) };
    },
    pass(spanMs) {
      for (const endMs = nowMs + spanMs; nowMs < endMs;) {
        nowMs += 250;
        for (const timer of [...timers]) if (timer.atMs <= nowMs && timers.delete(timer)) timer.run();
      }
    },
  };
}

test.each([
  ['is silent', never, undefined],
  ['stays busy', () => ({ status: 0x08 }), undefined],
  ['answers only the polls', ({ cdb }) => (cdb[0] === OPCODE.write ? never() : undefined), 60],
  ['stays busy beyond a longer limit', () => ({ status: 0x08 }), 60],
])('a request to a target that %s times out, and ends the session', async (_, onCommand, limitSeconds) => {
  const clock = manualClock();
  const target = await ScriptedTarget.start();
  const maxSilenceMs = limitSeconds && (() => limitSeconds * 1000);
  const session = await open(target.uri, { maxSilenceMs }, { clock });
  target.onCommand = onCommand;
  let error;
  session.write(0, filled(1)).catch((reason) => (error = reason));
  await until(() => (clock.pass(1000), error));
  expect(error).toMatchObject(failure('TIMEOUT', new RegExp(`${limitSeconds ?? 30} s`)));
  expect(clock.nowMs()).toBeGreaterThan((limitSeconds ?? 30) * 1000);
  expect(await session.ended).toBe(error);
});

test.each(['waits in its queue', 'is put off'])(
  'a command that %s does not time out while others complete',
  async (fate) => {
    const clock = manualClock();
    const { target, session } = await start({}, { clock });
    let free;
    const freed = new Promise((resolve) => (free = resolve));
    const wait = fate === 'is put off' ? { status: 0x28 } : freed;
    target.onCommand = ({ cdb }) => (cdb[0] === OPCODE.flush ? wait : undefined);
    const flushed = session.flush();
    for (let round = 0; round < 6; round++) {
      await session.write(0, filled(1));
      clock.pass(10_000);
      await session.write(0, filled(1));
    }
    target.onCommand = () => {};
    free();
    let isDone = false;
    await Promise.all([flushed.finally(() => (isDone = true)), until(() => (clock.pass(250), isDone))]);
  },
);

test('a read does not time out while its data trickles in', async () => {
  const clock = manualClock();
  const { target, session } = await start({}, { clock });
  target.onCommand = never;
  const data = filled(0);
  const read = session.read(0, data);
  const { link, tag } = await until(() => target.sent(OPCODE.read)[0]);
  for (let at = 0; at < data.length; at += 1024) {
    clock.pass(20_000);
    link.send(0x25, at === 3072 ? 0x81 : 0, tag, { 40: at.toString(16).padStart(8, '0') }, filled(1, 1024));
    await until(() => data[at] === 1 || session.connection.hasEnded);
  }
  await read;
});

test('commands stay inside the window, and go on when a ping opens it', async () => {
  const { target, session } = await start({ window: 3 });
  const held = [];
  target.onCommand = () => new Promise((resolve) => held.push(resolve));
  const writes = Promise.all(
    Array.from({ length: 10 }, (_, index) => session.write(index * 4096, filled(1))),
  );
  await until(() => held.length === 3);
  target.window = 0;
  for (const answer of held.splice(0)) answer(undefined);
  target.link.ping({ 20: '00000001' });
  await until(() => target.pdus.at(-1).opcode === 0);
  expect(target.sent(OPCODE.write)).toHaveLength(3);
  Object.assign(target, { window: 3, onCommand() {} });
  target.link.ping();
  await writes;
});

test('a ping is answered with its own tag and LUN, and statuses are acknowledged as they wrap', async () => {
  const { target } = await start();
  const { link } = target;
  for (let count = 0; count < 8; count++) link.event(255);
  link.ping({ 8: '0007000000000000', 20: 'cafe0001' });
  const { header } = await until(() => target.pdus.find(({ opcode }) => opcode === 0));
  expect(header.toString('hex', 8, 24)).toBe('0007000000000000ffffffffcafe0001');
  expect([header[0], header.readUInt32BE(28)]).toEqual([0x40, link.statSn]);
  expect(link.statSn).toBeLessThan(100);
});

test('command numbers wrap', async () => {
  const { target, session } = await start({ window: 2 });
  Object.assign(session.connection, { cmdSn: 0xfffffffd, maxCmdSn: 0xfffffffe });
  target.link.expCmdSn = 0xfffffffd;
  await Promise.all(Array.from({ length: 8 }, () => session.flush()));
  expect(target.link.expCmdSn).toBe(5);
});

test('when the target asks for a logout, what is in flight finishes, and the next login may be redirected', async () => {
  const [front, back] = [await ScriptedTarget.start(), await ScriptedTarget.start()];
  const connector = iscsiConnector(front.uri);
  const session = await open(connector);
  front.onCommand = ({ link }) => link.event(1);
  await session.write(0, filled(1));
  await expect(session.flush()).rejects.toMatchObject(failure('UNREACHABLE', /asked for a logout/));
  expect(front.pdus.at(-1).opcode).toBe(0x06);

  front.onLogin = () => ({ status: '0101', flags: 0, text: `TargetAddress=${back.address},1\0` });
  await (await open(connector)).write(0, filled(2));
  expect([front.disk[0], back.disk[0]]).toEqual([1, 2]);
});

test.each([
  ['drops the session', ({ link }) => link.event(3), 'UNREACHABLE'],
  ['rejects a PDU', ({ link }) => link.send(0x3f, 0x80, 0xffffffff, { 2: '04' }), 'PROTOCOL'],
  ['fails a command', ({ link, tag }) => link.send(0x21, 0x80, tag, { 2: '01' }), 'UNREACHABLE'],
  ['answers no command', ({ link, tag }) => link.send(0x21, 0x80, tag + 1), 'PROTOCOL'],
  ['sends too much', ({ link, tag }) => link.send(0x25, 0x81, tag, {}, filled(1, 4100)), 'PROTOCOL'],
  [
    'leaves a gap',
    ({ link, tag }) => link.send(0x25, 0, tag, { 40: '00000200' }, filled(1, 512)),
    'PROTOCOL',
  ],
  [
    'asks for the data of a read',
    ({ link, tag }) => link.send(0x31, 0x80, tag, { 44: '00000200' }),
    'PROTOCOL',
  ],
  ['sends a huge PDU', ({ link }) => link.socket.write(bytesWith(48, { 0: '25', 5: 'ffffff' })), 'PROTOCOL'],
])('the session ends when the target %s', async (_, act, code) => {
  const { target, session } = await start();
  target.onCommand = (command) => (act(command), never());
  await expect(readBack(session, 0, 4096)).rejects.toMatchObject({ code });
  expect(await session.ended).toMatchObject({ code });
});

test.each(['an attention', 'an event', 'a poll'])('a LUN that grows is followed after %s', async (news) => {
  const { target, session } = await start({}, news === 'a poll' ? { pollMs: 5 } : {});
  target.disk = Buffer.alloc(2 * MIB);
  if (news === 'an event') target.link.event(0, sense(6, 0x2a09).sense);
  if (news === 'an attention') target.answer(OPCODE.flush, sense(6, 0x2a09));
  await session.flush();
  await until(() => session.info.sizeBytes === 2 * MIB);
  await session.write(2 * MIB - 1, filled(1, 1));
  expect([session.facts.sizeBytes, target.disk.at(-1)]).toEqual([2 * MIB, 1]);
});

test.each([
  ['has shrunk', { disk: Buffer.alloc(8192) }],
  ['is another disk', { pages: { 0x83: naa('002') } }],
])('a write is not tried again on a LUN that %s', async (_, change) => {
  const { target, session } = await start({ pages: { 0x83: naa('001') } });
  expect(session.facts.identity).toBe('naa.5001405000000001');
  Object.assign(target, change).answer(OPCODE.write, sense(6, 0x3f0e));
  await expect(session.write(0, filled(1))).rejects.toMatchObject(failure('UNREACHABLE', /another disk/));
  expect(target.disk[0]).toBe(0);
});

test("commands keep to the target's limits", async () => {
  const pages = { ...THIN.pages, 0xb0: bytesWith(64, { 8: '00000080', 20: '00000100', 40: '00000200' }) };
  const { target, session } = await start({ ...THIN, pages });
  const data = randomBytes(MIB);
  await session.write(0, data);
  expect((await readBack(session, 0, MIB)).equals(data)).toBe(true);
  await session.trim(0, MIB);
  await session.zero(0, 512 * KIB, { mayPunch: true });
  await session.zero(512 * KIB, 512 * KIB);
  const counts = [OPCODE.write, OPCODE.read, OPCODE.unmap].map((opcode) => target.sent(opcode).length);
  // Eight of the reads check what was punched.
  expect(counts).toEqual([16, 24, 8]);
  expect(target.sent(OPCODE.writeSame).map(({ cdb }) => cdb[1])).toEqual([8, 8, 0, 0]);
  expect(target.disk.some(Boolean)).toBe(false);
});

test('a LUN whose holes may not read as zeros is never unmapped', async () => {
  const { target, session } = await start({ ...THIN, provisioning: '80' });
  await session.trim(0, 4096);
  await session.zero(0, 4096, { mayPunch: true });
  expect([session.info.canPunch, target.sent(OPCODE.unmap).length]).toEqual([false, 0]);
  expect(target.sent(OPCODE.writeSame).map(({ cdb }) => cdb[1])).toEqual([0]);
});

test('when punching fails, zeros are written, and canPunch says so', async () => {
  const { target, session } = await start({ ...THIN, disk: filled(1, MIB) });
  expect(session.info.canPunch).toBe(true);
  target.answer(OPCODE.writeSame, sense(4, 0x4400));
  await session.zero(0, 4096, { mayPunch: true });
  expect([session.info.canPunch, target.disk[4095], target.disk[4096]]).toEqual([false, 0, 1]);
});

test('the rest of a write is not sent once the lease has gone', async () => {
  const target = await ScriptedTarget.start();
  const session = await open(target.uri, {
    maySend: () => !target.pdus.some(({ header }) => header[32] === OPCODE.write),
  });
  await expect(session.write(0, filled(1, 64 * KIB))).rejects.toMatchObject({ code: 'NO_LEASE' });
  await until(() => target.link.socket.closed);
  expect(target.pdus.map(({ opcode }) => opcode)).not.toContain(0x05);
});

test('a target without reservations is fenced by the lease, which is said once', async () => {
  const warnings = [];
  const connector = iscsiConnector((await ScriptedTarget.start()).uri, {
    logger: { warn: (line) => warnings.push(line) },
  });
  await open(connector, claiming(1));
  const session = await open(connector, claiming(1));
  await session.release();
  expect([session.fence, warnings]).toEqual([
    'lease',
    [expect.stringContaining('no persistent reservations')],
  ]);
});

/** Reservations as a storage array has them: with abort, and kept through a power loss. */
function arrayReservedBy(holder, actions, obeys = true) {
  return ({ cdb, data }) => {
    if (cdb[0] === OPCODE.reserveOut) {
      actions.push(
        cdb[1] === 6
          ? `register, persisting ${data[20]}`
          : { 1: 'reserve', 4: 'preempt', 5: 'abort' }[cdb[1]],
      );
      if (cdb[1] === 5 && obeys) holder = data.readBigUInt64BE();
      return {};
    }
    if (cdb[0] !== OPCODE.reserveIn) return undefined;
    const fields = [{ 4: '00000008' }, { 4: '00000010', 21: '01' }, { 2: '01' }][cdb[1]];
    return { data: bytesWith(24, { ...fields, 8: holder.toString(16) }) };
  };
}

test('a takeover aborts and persists where the target can, and needs no second session', async () => {
  const actions = [];
  const warnings = [];
  const target = await ScriptedTarget.start({
    onCommand: arrayReservedBy(keyOf(claiming(1).claim), actions),
  });
  target.onLogin = () => (target.links.length > 1 ? { status: '0302', flags: 0 } : undefined);
  const session = await open(target.uri, claiming(2), { logger: { warn: (line) => warnings.push(line) } });
  expect([session.fence, actions]).toEqual(['reservation', ['register, persisting 1', 'abort', 'reserve']]);
  expect(warnings).toEqual([expect.stringContaining("Could not end a former owner's session")]);
});

test("where a session cannot preempt a namesake, as on LIO, the former owner's reservation is released first", async () => {
  const former = keyOf(claiming(1).claim);
  const obeyed = [];
  let holder = former;
  const target = await ScriptedTarget.start({
    onCommand(command) {
      if (command.cdb[0] !== OPCODE.reserveOut) return arrayReservedBy(holder, [])(command);
      const action = { 1: 'reserve', 2: 'release', 5: 'abort', 6: 'register' }[command.cdb[1]];
      const key = command.data.readBigUInt64BE();
      if (action !== 'register' && holder !== 0n && key !== holder) return { status: 0x18 };
      if (action === 'release') holder = 0n;
      if (action === 'reserve') holder = key;
      obeyed.push(action);
      return {};
    },
  });
  expect((await open(target.uri, claiming(2))).fence).toBe('reservation');
  expect(obeyed).toEqual(['register', 'release', 'reserve', 'abort', 'reserve']);
});

test('a preemption that was answered GOOD but did nothing is not believed', async () => {
  const target = await ScriptedTarget.start({
    onCommand: arrayReservedBy(keyOf(claiming(1).claim), [], false),
  });
  await expect(open(target.uri, claiming(2))).rejects.toMatchObject(failure('UNREACHABLE', /did not grant/));
});

/** As istgt 0.4 does, it removes the port that is asked for, but always the last key. */
async function startIstgt() {
  const [ports, keys] = [[], []];
  let holder = 0n;
  const hex = (key) => key.toString(16).padStart(16, '0');
  const remove = (at) => at >= 0 && ports.splice(at, 1) && keys.pop();
  const target = await ScriptedTarget.start({
    onLogin: (_, header) => void (target.link.port = header.toString('hex', 8, 14)),
    onCommand({ cdb, data, link: { port } }) {
      const isRegistered = (key) => keys[ports.indexOf(port)] === key;
      if (cdb[0] === OPCODE.write) return isRegistered(holder) ? undefined : { status: 0x18 };
      if (cdb[0] === OPCODE.reserveIn) {
        const listed = { 4: hex(8 * keys.length).slice(8), 8: keys.map(hex).join('') };
        return {
          data: bytesWith(128, [listed, holder ? { 7: '10', 8: hex(holder), 21: '01' } : {}][cdb[1]]),
        };
      }
      if (cdb[0] !== OPCODE.reserveOut) return undefined;
      const [own, other] = [data.readBigUInt64BE(), data.readBigUInt64BE(8)];
      if (cdb[1] === 6) {
        remove(ports.indexOf(port));
        ports.push(port);
        keys.push(other);
      } else if (!isRegistered(own) || (cdb[1] === 1 && holder && holder !== own)) {
        return { status: 0x18 };
      } else if (cdb[1] <= 2) {
        holder = cdb[1] === 1 ? own : 0n;
      } else {
        for (let at = keys.length - 1; at >= 0; at--) if (keys[at] === other) remove(at);
        if (holder === other) holder = own;
      }
      return {};
    },
  });
  return target;
}

test('a reconnect, a takeover and a seizure hold where PREEMPT removes the wrong key', async () => {
  const { uri } = await startIstgt();
  const heir = { volumeId: '00000000000000bb', seize: true };
  let session;
  for (const claim of [claiming(1), claiming(1), claiming(2), claiming(1, heir), claiming(2, heir)]) {
    session = await open(uri, claim, { pollMs: 600_000 });
    await session.write(0, filled(1));
  }
  await session.release();
  await expect(open(uri, claiming(3))).rejects.toMatchObject(failure('FOREIGN', /was taken/));
});

test('a registration that LIO cannot store names the missing folder', async () => {
  const reserved = arrayReservedBy(keyOf(claiming(1).claim), []);
  const target = await ScriptedTarget.start({
    onCommand: (command) => (command.cdb[0] === OPCODE.reserveOut ? sense(2, 0x0800) : reserved(command)),
  });
  await expect(open(target.uri, claiming(1))).rejects.toMatchObject(failure('IO', /folder `pr`/));
});
