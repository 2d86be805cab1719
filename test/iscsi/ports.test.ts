// Several portals, ALUA states, and the ways to write a LUN. The lab runs the same against LIO.
import { expect, test } from 'vitest';
import { iscsiConnector } from '../../iscsi/connector.js';
import { discover } from '../../iscsi/discover.js';
import { sessionIdOf } from '../../iscsi/former-owners.js';
import { keyOf } from '../../iscsi/reservation-key.js';
import { freePort } from '../support/ports.js';
import { bytesWith, OPCODE, ScriptedTarget, sense } from './scripted-target.js';
import { claiming, failure, filled, open, readBack, startTgt, withTgt } from './support.js';

/** Like LIO's standby port, it still describes the LUN. */
function inState(code) {
  const refused = [OPCODE.ready, OPCODE.read, OPCODE.write, OPCODE.flush];
  return ({ cdb }) => (refused.includes(cdb[0]) ? sense(2, code) : undefined);
}

async function twoPorts() {
  const first = await ScriptedTarget.start();
  const second = await ScriptedTarget.start({ disk: first.disk });
  return { first, second, connector: iscsiConnector(`${first.uri}?portal=${second.address}`) };
}

test.each([
  ['changing its state', 0x040a],
  ['on standby', 0x040b],
  ['unavailable', 0x040c],
])('a port that is %s ends the session, and the next goes through the active one', async (state, code) => {
  const { first, second, connector } = await twoPorts();
  const session = await open(connector);
  await session.write(0, filled(1));
  expect(second.links).toEqual([]);
  first.onCommand = inState(code);
  const [next] = await Promise.all([
    open(iscsiConnector(connector.uri)),
    expect(readBack(session, 0, 4096)).rejects.toMatchObject(failure('UNREACHABLE', new RegExp(state))),
  ]);
  expect(await session.ended).toMatchObject({ code: 'UNREACHABLE' });
  expect(await readBack(next, 0, 4096)).toEqual(filled(1));
});

test('a short change of state costs no session', async () => {
  const target = await ScriptedTarget.start();
  const session = await open(target.uri);
  target.answer(OPCODE.write, sense(2, 0x040a), sense(2, 0x040a), sense(6, 0x2a06));
  await session.write(0, filled(1));
  expect(target.disk[0]).toBe(1);
});

test('a port that hangs does not hold up the next', async () => {
  const { first, second, connector } = await twoPorts();
  first.transmit = () => {};
  await (await open(connector, { maxSilenceMs: () => 3_600_000 })).write(0, filled(1));
  expect(second.sent(OPCODE.write)).toHaveLength(1);
});

test('with no port ready nothing is claimed, and each fault is named', async () => {
  const target = await ScriptedTarget.start({ onCommand: inState(0x040b) });
  await expect(open(target.uri, claiming(1))).rejects.toMatchObject(
    failure('UNREACHABLE', /standby.*portal=HOST/),
  );
  await expect(open(`${target.uri}?portal=127.0.0.1:${await freePort()}`, claiming(1))).rejects.toMatchObject(
    failure('UNREACHABLE', /No portal is ready.*standby.*Cannot reach/),
  );
  expect(target.sent(OPCODE.reserveIn)).toEqual([]);
});

withTgt('a claim ends the former owner on every portal, and a dead one does not stop it', async () => {
  const [tgt, otherGroup] = [await startTgt(), await ScriptedTarget.start()];
  const sessionIds = [];
  otherGroup.onLogin = (_, header) => void sessionIds.push(header.toString('hex', 8, 14));
  await open(tgt.uri, claiming(1));
  const dead = `127.0.0.1:${await freePort()}`;
  const uri = `${tgt.uri.replace(tgt.address, dead)}?portal=${tgt.address}&portal=${otherGroup.address}`;
  await (await open(uri, claiming(2))).write(0, filled(2));
  expect(tgt.peek(0, 4096)).toEqual(filled(2));
  expect(sessionIds).toContain(sessionIdOf(keyOf(claiming(1).claim), 1).toString('hex'));
});

test('LUN 300 is listed and reached where the target writes it with no flag, as LIO does', async () => {
  const target = await ScriptedTarget.start({
    onText: (link, _, tag) =>
      link.send(0x24, 0x80, tag, { 20: 'ffffffff' }, Buffer.from('TargetName=iqn.a\0')),
    onCommand({ cdb, header }) {
      if (cdb[0] === OPCODE.luns) return { data: bytesWith(16, { 0: '00000008', 8: '012c' }) };
      return header.readUInt16BE(8) === 300 ? undefined : sense(5, 0x2500);
    },
  });
  const [{ disks }] = await discover(`iscsi://${target.address}`);
  expect(disks).toMatchObject([{ lun: 300 }]);
  await (await open(disks[0].uri)).write(0, filled(1));
  expect(target.disk[0]).toBe(1);
});
