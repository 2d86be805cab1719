import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { allowedSource } from '../../sources/allow.js';
import { fenceCommandOf } from '../../sources/fence-command.js';
import { defaultVolumeName, withoutCredentials } from '../../sources/locate.js';
import { redact } from '../../src/util/redact.js';
import { scratchFolder } from '../support/processes.js';

const LUN = 'san/iqn.2026-12.example:db/1';

describe('default names', () => {
  test.each([
    ['nbd://san/db', 'nbds://user@SAN:10809/d%62?tls-type=psk'],
    ['nbd://san', 'nbd://san:10809/'],
    [`iscsi://${LUN}`, `iscsi://user%p/a@s?s@${LUN.replace('san', 'san:3260')}?target_password=a@b`],
    ['/srv/a b.img', 'file:///srv/x/../a%20b.img'],
  ])('%s and %s are one volume', (one, other) =>
    expect(defaultVolumeName(other)).toBe(defaultVolumeName(one)),
  );

  test('different sources that end alike differ', () => {
    const sources = [
      'nbd://san/db',
      'nbd://nas/db',
      'nbd://san:1/db',
      'nbd://san/a/db',
      '/db',
      'nbd+unix:///db?socket=/a',
      'nbd+unix:///db?socket=/b',
    ];
    expect(new Set(sources.map(defaultVolumeName)).size).toBe(sources.length);
  });

  test('they are readable, and must never change: circles store them', () => {
    expect(['nbd://san/db', 'nbd://san', `iscsi://${LUN}`].map(defaultVolumeName)).toMatchInlineSnapshot(`
      [
        "db-ad648260",
        "san-73abb9f6",
        "db-1-843bbbd3",
      ]
    `);
  });
});

test.each(['hunter2', 'hun/ter2', 'hun@ter2', 'hun?ter2'])('the password %s is never shown', (password) => {
  const uri = `iscsi://user%${password}@${LUN}?target_password=${password}`;
  expect(withoutCredentials(uri)).toBe(`iscsi://${LUN}`);
  expect(redact(`Cannot use ${uri} now.`)).not.toMatch(/hun|ter2/);
});

describe('--allow-source', () => {
  const denied = expect.objectContaining({
    code: 'DENIED',
    message: expect.stringContaining('--allow-source'),
  });

  test('without it, a replica takes network sources, and no file or socket', () => {
    expect(allowedSource('nbd://san/db', [])).toBe('nbd://san/db');
    for (const uri of ['/srv/db.img', 'file:///srv/db.img', 'nbd+unix:///?socket=/srv/nbd']) {
      expect(() => allowedSource(uri, [])).toThrow(denied);
    }
  });

  test('a folder covers the files and sockets in it, and nothing that leads out', () => {
    const root = scratchFolder();
    const folder = join(root, 'disks');
    mkdirSync(folder);
    writeFileSync(join(root, 'outside'), '');
    symlinkSync(join(root, 'outside'), join(folder, 'link'));
    for (const uri of [`${folder}/a.img`, `nbd+unix:///?socket=${folder}/nbd`])
      expect(allowedSource(uri, [folder])).toBe(uri);
    for (const uri of [
      `${folder}/../outside`,
      `${folder}/link`,
      `${folder}2/a.img`,
      `nbd+unix:///?socket=${folder}/nbd&socket=${root}/outside`,
      `nbd+unix:///?socket=${folder}/nbd&s%6fcket=${root}/outside`,
      'nbd://san/db',
    ]) {
      expect(() => allowedSource(uri, [folder]), uri).toThrow(denied);
    }
  });

  test('an entry narrows network sources to its server, export or target', () => {
    const entries = ['nbd://san/db', 'nbd://nas', 'iscsi://san/iqn.2026-12.example:db'];
    for (const uri of ['nbd://san/db', 'nbd://nas/any', `iscsi://${LUN}`])
      expect(allowedSource(uri, entries)).toBe(uri);
    for (const uri of [
      'nbd://san/db2',
      'nbd://san/db/../web',
      'nbd://san:1/db',
      'nbd://nas.other/db',
      'iscsi://san/iqn.other/1',
    ]) {
      expect(() => allowedSource(uri, entries), uri).toThrow(denied);
    }
  });

  test('every portal of an iSCSI source must be covered', () => {
    const uri = `iscsi://${LUN}?portal=san2&portal=[::1]:3261`;
    for (const entries of [
      ['iscsi://san'],
      ['iscsi://san', 'iscsi://san2'],
      ['iscsi://san', 'iscsi://san2/iqn.other', 'iscsi://[::1]:3261'],
    ]) {
      expect(() => allowedSource(uri, entries), entries.join()).toThrow(/through its portal/);
    }
    expect(allowedSource(uri, ['iscsi://san', 'iscsi://SAN2:3260', 'iscsi://[::1]:3261'])).toBe(uri);
    expect(allowedSource(uri, [uri])).toContain(uri);
    expect(allowedSource(uri, [])).toBe(uri);
  });

  test('the narrowest entry lends its credentials, and TLS is never given up', () => {
    const entries = [
      'iscsi://all%one@san',
      'iscsi://db%two@san/iqn.2026-12.example:db?target_password=three',
    ];
    expect(allowedSource(`iscsi://db@${LUN}?initiator_name=iqn.a`, entries)).toBe(
      `iscsi://db%two@${LUN}?initiator_name=iqn.a&target_password=three`,
    );
    expect(allowedSource('nbds://san/db', ['nbd://san'])).toBe('nbds://san/db');
    expect(allowedSource('nbd://san/db', ['nbds://peer1@san'])).toBe('nbds://peer1@san/db');
  });
});

describe('--fence-command', () => {
  const target = { source: 'nbd://san/db', owner: 'db1; $(exit)', volumeId: '0123456789abcdef', epoch: 7 };
  const logger = { info: vi.fn() };

  test('it gets the facts in variables', async () => {
    const log = join(scratchFolder(), 'log');
    await fenceCommandOf(`echo "$FENCE_OWNER $FENCE_SOURCE $FENCE_EPOCH" >> ${log}`, logger)(target);
    expect(readFileSync(log, 'utf8')).toBe('db1; $(exit) nbd://san/db 7\n');
  });

  test.each([
    ['exit 3', undefined, /exited 3/],
    ['sleep 30', 100, /took over 0.1 s/],
  ])('`%s` counts as a failure', (command, timeoutMs, message) =>
    expect(fenceCommandOf(command, logger, timeoutMs)(target)).rejects.toThrow(message),
  );
});
