import { inspect } from 'node:util';
import { expect } from 'vitest';
import { iscsiConnector } from '../../iscsi/connector.js';
import { discover } from '../../iscsi/discover.js';
import { MIB } from '../../src/util/units.js';
import { TARGET_NAME } from '../support/tgt.js';
import { claiming, failure, filled, open, startTgt, withTgt } from './support.js';

const PASSWORD = 'open/ses@me%?1';
const TARGET_PASSWORD = 'it-is-really-me';
const as = (account, uri) => uri.replace('//', () => `//${account}@`);

async function guardedTgt() {
  const tgt = await startTgt();
  await tgt.addAccount('alice', PASSWORD);
  return tgt;
}

withTgt('a CHAP password comes from the URI, an option or the environment, and is never shown', async () => {
  const { uri } = await guardedTgt();
  const env = { LIBISCSI_CHAP_USERNAME: 'alice', LIBISCSI_CHAP_PASSWORD: PASSWORD };
  for (const connector of [
    iscsiConnector(as(`alice%${PASSWORD}`, uri)),
    iscsiConnector(as('alice', uri), { password: PASSWORD }),
    iscsiConnector(as('alice', uri), { env }),
  ]) {
    const session = await open(connector, claiming(1));
    await session.write(0, filled(1));
    expect(connector.uri).toBe(as('alice', uri));
    expect(inspect([connector, session], { depth: 9 })).not.toContain(PASSWORD);
  }
  await open(uri, {}, { env });
});

withTgt('a wrong password, a missing one, an unknown target and a missing LUN each say so', async () => {
  const { uri } = await guardedTgt();
  const good = as(`alice%${PASSWORD}`, uri);
  for (const [wrong, code, words] of [
    [as('alice%wrong-password', uri), 'DENIED', /refused CHAP user "alice"/],
    [as(`mallory%${PASSWORD}`, uri), 'DENIED', /refused CHAP user "mallory"/],
    [as('alice', uri), 'DENIED', /a password for user "alice"/],
    [uri, 'DENIED', /asks for CHAP/],
    [good.replace(':disk', ':nope'), 'NOT_FOUND', /no iSCSI target iqn\S+nope/],
    [good.replace(/1$/, '7'), 'NOT_FOUND', /LUN 7 .* does not exist/],
    [good.replace(/1$/, '0'), 'NOT_FOUND', /LUN 0 .* a controller/],
    [`${good}?data_digest=crc32c`, 'UNSUPPORTED', /refuses DataDigest=CRC32C/],
  ]) {
    const error = await open(wrong).catch((error) => error);
    expect(error).toMatchObject(failure(code, words));
    expect(inspect(error)).not.toMatch(/wrong-password|ses@me/);
  }
});

withTgt('with mutual CHAP the target must prove itself', async () => {
  const tgt = await guardedTgt();
  const uriWith = (user, password) =>
    `${as(`alice%${PASSWORD}`, tgt.uri)}?target_user=${user}&target_password=${password}`;
  await expect(open(uriWith('san', TARGET_PASSWORD))).rejects.toMatchObject(failure('DENIED', /mutual/));
  await tgt.addAccount('san', TARGET_PASSWORD, true);
  await (await open(uriWith('san', TARGET_PASSWORD))).write(0, filled(1));
  await expect(open(uriWith('san', 'another'))).rejects.toMatchObject(failure('DENIED', /did not prove/));
  await expect(open(uriWith('nas', TARGET_PASSWORD))).rejects.toMatchObject(
    failure('DENIED', /did not prove/),
  );
  await expect(open(uriWith('san', PASSWORD))).rejects.toMatchObject(failure('BAD_SETTING', /two different/));
});

withTgt('a target that asks for nothing takes a password, but does not pass for mutual CHAP', async () => {
  const uri = as('alice%unasked', (await startTgt()).uri);
  await open(uri);
  await expect(open(`${uri}?target_user=san&target_password=x`)).rejects.toMatchObject(failure('DENIED'));
});

withTgt('an access list goes by the initiator name', async () => {
  const tgt = await startTgt();
  const initiatorName = 'iqn.2026-12.test.belay:db';
  await tgt.admin('-o unbind -m target -t 1 -I 127.0.0.1');
  await tgt.admin(`-o bind -m target -t 1 -Q ${initiatorName}`);
  await expect(open(tgt.uri)).rejects.toMatchObject(failure('NOT_FOUND', /access list/));
  await open(iscsiConnector(`${tgt.uri}?initiator_name=${initiatorName}`).uri);
});

withTgt('a login follows a redirect, and a loop of them ends in an error', async () => {
  // tgt never redirects to the initiator's own address.
  const [front, back] = [await startTgt({ host: '127.0.0.2' }), await startTgt({ host: '127.0.0.3' })];
  const redirect = async (from, to) => {
    const [host, port] = to.address.split(':');
    const keys = { RedirectAddress: host, RedirectPort: port, RedirectReason: 'Temporary' };
    for (const [key, value] of Object.entries(keys))
      await from.admin(`-o update -m target -t 1 -n ${key} -v ${value}`);
  };
  await redirect(front, back);
  await (await open(front.uri, claiming(1))).write(0, filled(4));
  expect([front.peek(0, 1)[0], back.peek(0, 1)[0]]).toEqual([0, 4]);
  await redirect(back, front);
  await expect(open(front.uri)).rejects.toMatchObject(failure('UNREACHABLE', /more than 8 times/));
});

withTgt('discovery lists targets and disks, and says which it could not enter', async () => {
  const tgt = await startTgt({ sectorBytes: 4096 });
  await tgt.addLun(300, MIB);
  await open(tgt.uri, claiming(5));
  const locked = 'iqn.2026-12.test.belay:locked';
  await tgt.admin(`-o new -m target -t 2 -T ${locked}`);
  await tgt.admin('-o bind -m target -t 2 -I 127.0.0.1');
  await tgt.admin('-o new -m account --user bob --password secret');
  await tgt.admin('-o bind -m account -t 2 --user bob');

  const found = await discover(`iscsi://${tgt.address}`);
  expect(found.sort((one, other) => one.name.localeCompare(other.name))).toMatchObject([
    {
      name: TARGET_NAME,
      portals: [tgt.address],
      problems: [],
      disks: [
        { lun: 1, uri: tgt.uri, sizeBytes: 32 * MIB, sectorBytes: 4096, reservation: { epoch: 5 } },
        { lun: 300, sizeBytes: MIB, model: 'IET VIRTUAL-DISK', reservation: undefined },
      ],
    },
    { name: locked, disks: [], problems: [expect.stringContaining('asks for CHAP')] },
  ]);
});
