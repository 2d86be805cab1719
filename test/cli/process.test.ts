import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openLog } from '../../daemon/logging.js';
import { parseAddress } from '../../src/net/address.js';
import { runTool, scratchFolder, scratchImage } from '../support/nbdkit.js';
import { startStore } from '../support/processes.js';
import { DISK_BYTES, scribble, serves } from './disk.js';

test('nonsense on every port leaves a daemon running, and an unhandled rejection does not', async () => {
  const bug = join(scratchFolder(), 'bug.mjs');
  writeFileSync(
    bug,
    `process.on('SIGWINCH', () => Promise.reject(new Error('at iscsi://u%hunter2@san/t/1')));`,
  );
  const store = await startStore(scratchImage(DISK_BYTES), {}, { env: { NODE_OPTIONS: `--import=${bug}` } });
  for (const address of [store.nbd, store.peer, store.admin]) {
    const [rambler, quitter] = [0, 1].map(() => connect(parseAddress(address)).on('error', () => undefined));
    await once(quitter, 'connect');
    quitter.resetAndDestroy();
    await new Promise((closed) => rambler.resume().on('close', closed).end(Buffer.alloc(5000, 0xfe)));
  }
  expect(await serves(store.uri, await scribble(store.uri))).toBe(true);
  expect((await store.status()).store.sizeBytes).toBe(DISK_BYTES);

  store.signal('SIGWINCH');
  expect(await store.exited).toBe(70);
  expect(store.stderr).toContain('internal error');
  expect(store.stderr).not.toContain('hunter2');
});

test.each(['text', 'json'])(
  'a name stays on its own line in a %s log, and a password stays out',
  async (format) => {
    const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
    onTestFinished(() => write.mockRestore());
    const log = await openLog({ 'log-level': 'info', 'log-format': format });
    log.debug('Hidden.');
    log.about('a\x1b[2J').warn('Lost b\nERROR: forged at iscsi://u%hunter2@san/t/1.');
    const logged = write.mock.calls.map(([line]) => line).join('');
    expect(logged).toMatch(/^.*warn.*a\\u001b\[2J.*Lost b\\.*forged at iscsi:\/\/u%\*\*\*@san.*\n$/i);
  },
);

test('every thread of a daemon becomes an I/O flusher, or it is told which right it lacks', async () => {
  const PF_MEMALLOC_NOIO = 0x80000;
  const CAP_SYS_RESOURCE = 24n;
  const script = join(scratchFolder(), 'flusher.mjs');
  writeFileSync(
    script,
    `import { readdirSync, readFileSync } from 'node:fs';
    import { becomeIoFlusher } from '${new URL('../../dist/daemon/attach/io-flusher.js', import.meta.url)}';
    const flagsOf = (task) => readFileSync('/proc/self/task/' + task + '/stat', 'utf8').split(') ')[1].split(' ')[6];
    console.log((await becomeIoFlusher()) ?? readdirSync('/proc/self/task').every((task) => flagsOf(task) & ${PF_MEMALLOC_NOIO}));`,
  );
  const capabilities = BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`);
  const expected = (capabilities >> CAP_SYS_RESOURCE) & 1n ? /^true\n$/ : /lacks CAP_SYS_RESOURCE/;
  expect(await runTool(process.execPath, script)).toMatch(expected);
});
