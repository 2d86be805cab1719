import { mkdirSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { flagLayer } from '../../cli/support/flags.js';
import { layersOfSection, readConfigFile } from '../../settings/file.js';
import { duration, rate, size } from '../../settings/kinds.js';
import { resolveSettings, variableLayer } from '../../settings/layers.js';
import { SERVE_SETTINGS } from '../../settings/schema.js';
import { readSecretFile } from '../../settings/secret-file.js';
import { misspeltVariables } from '../../settings/variables.js';
import { volumeSettingsOf, volumesOf } from '../../settings/volumes.js';
import { VOLUME_DEFAULTS } from '../../src/control/settings.js';
import { GIB, MIB, TIB } from '../../src/util/units.js';
import { scratchFolder } from '../support/processes.js';

function saved(content) {
  const path = join(scratchFolder(), 'belay.toml');
  writeFileSync(path, content);
  return path;
}

/** The volumes that `belay serve` would run. */
function volumes({ flags = '', env = {}, toml = undefined }) {
  const file = toml === undefined ? undefined : layersOfSection(readConfigFile(saved(toml)), 'serve');
  const layers = [
    flagLayer('serve', { settings: SERVE_SETTINGS }, flags.split(' ').filter(Boolean)),
    variableLayer(SERVE_SETTINGS, env, true),
    ...(file?.layers ?? []),
  ];
  resolveSettings(SERVE_SETTINGS, layers);
  return volumesOf({ layers, volumeTables: file?.volumeTables ?? [] });
}

const LEAST = '--source nbd://san/db --cache /cache';
const table = (name, more = '') => `[[volume]]\nsource = "nbd://san/${name}"\ncache = "/${name}"\n${more}\n`;

describe('values as people type them', () => {
  test.each([
    ...['1G', '1g', '1 GiB', '1GB', '1gi', ' 1024m ', '1\u00a0GiB', '1073741824', GIB].map((typed) => [
      typed,
      GIB,
    ]),
    ['1.5T', 1.5 * TIB],
    ['.5G', 512 * MIB],
    ['512 bytes', 512],
    ['0', 0],
  ])('the size %j', (typed, bytes) => expect(size().parse(typed)).toBe(bytes));

  test.each(['', '1,5G', '1,024M', '-1G', '1.5', '1e9', 'G', '1Q', '1 G 2', '9999999P', ['1G', '2G']])(
    '%j is no size',
    (typed) => {
      expect(() => size().parse(typed)).toThrow(expect.objectContaining({ code: 'BAD_SETTING' }));
    },
  );

  test.each([
    ['500ms', 500],
    ['1.5s', 1500],
    ['2 Minutes', 120_000],
    ['1h 30m', 5_400_000],
    ['0', 0],
    [0, 0],
  ])('the duration %j', (typed, ms) => expect(duration().parse(typed)).toBe(ms));

  test.each(['30', 30, '-3s', '1,5s', '3 fortnights', '1m30', '100d'])('%j is no duration', (typed) => {
    expect(() => duration().parse(typed)).toThrow(expect.objectContaining({ code: 'BAD_SETTING' }));
  });

  test('a rate may end in /s', () => expect(rate.parse('50 MiB/s')).toBe(50 * MIB));
});

describe('flags, variables and the file', () => {
  test("with none of them, the replicator's own defaults hold", () => {
    expect(volumeSettingsOf(volumes({ flags: LEAST })[0])).toMatchObject({
      ...VOLUME_DEFAULTS,
      cachePath: '/cache',
    });
  });

  test('a flag outranks a variable, that a volume, and that [serve]', () => {
    const [volume] = volumes({
      flags: '--acks 1',
      env: { BELAY_ACKS: '2', BELAY_HOT_ACKS: '2' },
      toml: `[serve]\nacks = 4\nhot-acks = 4\nmax-lag = 4\nwriteback-rate = 4\n${table('db', 'acks = 3\nhot-acks = 3\nmax-lag = 3')}`,
    });
    expect(volume).toMatchObject({ acks: 1, 'hot-acks': 2, 'max-lag': 3, 'writeback-rate': 4 });
  });

  test.each([
    { flags: `${LEAST} --replica a:1 --replica=b:2 --read-only` },
    { flags: `${LEAST} --replica a:1 --replica b:2 --read-only=yes` },
    { flags: LEAST, env: { BELAY_REPLICA: 'a:1, b:2', BELAY_READ_ONLY: '1', BELAY_MODE: '' } },
    { toml: table('db', 'replica = ["a:1", "b:2"]\nread-only = true') },
  ])('lists and switches read the same from %j', (given) => {
    expect(volumes(given)[0]).toMatchObject({ replica: ['a:1', 'b:2'], 'read-only': true });
  });

  test('a path in the file starts from the file', () => {
    const path = saved('[serve]\nsource = "disk.img"\ncache = "ssd"');
    const [volume] = volumesOf(layersOfSection(readConfigFile(path), 'serve'));
    expect([volume.source, volume.cache]).toEqual([join(path, '../disk.img'), join(path, '../ssd')]);
  });

  test('~ is the home folder, unless an earlier start has made a folder of that name', () => {
    const path = saved('[serve]\nsource = "~/disk.img"\ncache = "~/cache"');
    const read = () => volumesOf(layersOfSection(readConfigFile(path), 'serve'))[0];
    expect(read()).toMatchObject({ source: join(homedir(), 'disk.img'), cache: join(homedir(), 'cache') });
    mkdirSync(join(path, '../~/cache'), { recursive: true });
    expect(read().cache).toBe(join(path, '../~/cache'));
  });

  test('no variable can discard dirty data', () => {
    expect(volumes({ flags: LEAST, env: { BELAY_DISCARD_DIRTY: 'true' } })[0]['discard-dirty']).toBe(false);
  });

  test('a misspelt variable is pointed out, and an unrelated one is not', () => {
    expect(misspeltVariables({ BELAY_CACHESIZE: '1G', BELAY_CACHE: '/c', BELAY_BACKUP_HOUR: '3' })).toEqual([
      'BELAY_CACHESIZE is ignored. Did you mean BELAY_CACHE_SIZE?',
    ]);
  });

  test.each([
    [{ flags: '--cache /c' }, /--source is missing/],
    [{ flags: `${LEAST} --cache-szie 1G` }, /no flag --cache-szie\. Did you mean --cache-size\?/],
    [{ flags: `${LEAST} --mode writeback` }, /--mode: .*Did you mean write-back\?/],
    [{ flags: `${LEAST} --mode sync` }, /--mode: .*It is a value of --replication\./],
    [{ toml: table('db', 'replication = "Pause"') }, /It is a value of on-degraded\./],
    [{ flags: '--cache /c --source san:10809/db' }, /Did you mean nbd:\/\/san:10809\/db\?/],
    [{ flags: '--cache /c --source san:3260' }, /Did you mean iscsi:\/\/san:3260\/TARGET\/LUN\?/],
    [{ flags: '--cache /c --source unix:/run/s' }, /Did you mean nbd\+unix:\/\/\/\?socket=\/run\/s\?/],
    [{ flags: `${LEAST} --cache-size 1M` }, /--cache-size: 1 MiB is too small\. The least is 16 MiB/],
    [{ flags: `${LEAST} --cache-size` }, /--cache-size: it needs a value/],
    [{ flags: `${LEAST} --cache /other` }, /--cache: it takes one value/],
    [{ flags: `${LEAST} --no-name` }, /--name needs a value/],
    [{ flags: `${LEAST} --read-only=perhaps` }, /--read-only: "perhaps" is neither/],
    [{ flags: `${LEAST} stray` }, /does not expect "stray"/],
    [{ flags: `${LEAST} --replica peer1` }, /--replica: .*HOST:PORT/],
    [{ flags: `${LEAST} --replica a:1 --witness a:1` }, /a:1 is in the circle twice/],
    [{ flags: `${LEAST} --log-size 2G` }, /log-size .* cannot be larger/],
    [{ flags: `${LEAST} --acks 0 --attach sda` }, /--acks: .*\n--attach: /],
    [{ flags: '--cache /c --source ndb://san' }, /--source: .*Did you mean nbd:\/\/\?/],
    [{ flags: LEAST, env: { BELAY_IO_TIMEOUT: '25' } }, /BELAY_IO_TIMEOUT: "25" is not a duration/],
    [{ toml: table('db', 'cache_size = "1G"') }, /\[\[volume]] 1 cache_size: .*Did you mean cache-size\?/],
    [{ toml: table('db') + table('web', 'max-lag = "big"') }, /\[\[volume]] 2 max-lag: "big" is not a size/],
    [{ toml: table('db', 'listen = "a:1"') }, /listen: it belongs under \[serve]/],
    [{ toml: '[[volumes]]\nsource = "x"' }, /Did you mean volume\?/],
    [{ toml: 'serve = 3' }, /write \[serve] as a table/],
    [{ toml: '[[volume]]\nsource = "nbd://san"' }, /\[\[volume]] 1 cache is missing/],
    [{ toml: table('db', 'cache-size = 1G') }, /line 4: .*quotes round sizes/],
    [{ toml: table('db', 'discard-dirty = true') }, /would act at every start/],
    [{ toml: table('db') + table('web'), flags: '--cache /one' }, /same cache/],
    [{ toml: table('db') + table('web').replace('san/web', 'SAN:10809/db') }, /same source/],
    [{ toml: table('db') + table('web'), flags: '--discard-dirty' }, /would apply to every volume/],
  ])('the mistake in %j is named', (given, message) => {
    expect(() => volumes(given)).toThrow(
      expect.objectContaining({ code: 'BAD_SETTING', message: expect.stringMatching(message) }),
    );
  });

  test('a syntax error does not quote the line, which may hold a password', () => {
    expect(() => volumes({ toml: '[serve]\nsource = iscsi://u%hunter2@san/t/1' })).toThrow(
      /^(?!.*hunter2).*line 2/s,
    );
  });
});

describe('files as people save them', () => {
  const forms = {
    'a byte-order mark': (text) => `\uFEFF${text}`,
    CRLF: (text) => text.replaceAll('\n', '\r\n'),
    'UTF-16': (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
    'UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le'),
    'big-endian UTF-16': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
  };

  test.each(Object.keys(forms))('%s changes nothing', (form) => {
    const toml = table('db', 'name = "dísk 1"');
    expect(volumes({ toml: forms[form](toml) })).toEqual(volumes({ toml }));
    expect(readSecretFile(saved(forms[form]('sécret\n')), 'secret')).toBe('sécret');
  });

  test('a legacy code page is refused by line, not guessed', () => {
    expect(() => volumes({ toml: Buffer.from(table('db', 'name = "dísk"'), 'latin1') })).toThrow(
      /line 4: .*Save the file as UTF-8/,
    );
  });

  test('an absent, empty or huge secret file is refused', () => {
    expect(() => readSecretFile(join(scratchFolder(), 'none'), 'secret')).toThrow(
      /secret file .* does not exist/,
    );
    expect(() => readSecretFile(saved('\n'), 'secret')).toThrow(/is empty/);
    expect(() => readSecretFile(saved('x'.repeat(2 * MIB)), 'secret')).toThrow(/is over 1 MiB/);
  });
});
