// A folder that is out of sight is not taken for a new one.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { plainLogger } from '../../cli/terminal/output.js';
import { FolderGuard } from '../../daemon/folder-guard.js';
import { MAX_NOTES, NoteFile } from '../../daemon/folder-notes.js';
import { systemHost } from '../../daemon/host.js';
import { runTool, scratchFolder, scratchImage } from '../support/nbdkit.js';
import { eventually, spawnServe, startServe } from '../support/processes.js';
import { DISK_BYTES, scribble, serves } from './disk.js';

/** A cache on an "SSD", which goes and comes as a mount would. */
function setUp(stateFolder = scratchFolder()) {
  const ssd = join(scratchFolder(), 'ssd');
  const cache = join(ssd, 'belay', 'db');
  const warnings = [];
  const host = systemHost({ debug() {}, info() {}, error() {}, warn: (message) => warnings.push(message) });
  const guard = () => new FolderGuard(host, cache, stateFolder);
  return {
    cache,
    warnings,
    guard,
    stateFolder,
    async serve({ isSoleCopy = true, discardDirty = false } = {}) {
      const started = guard();
      await started.admitCache(discardDirty);
      started.noteCache(isSoleCopy);
    },
    unmount() {
      renameSync(ssd, `${ssd}.away`);
      mkdirSync(ssd);
    },
    mount() {
      rmSync(ssd, { recursive: true });
      renameSync(`${ssd}.away`, ssd);
    },
  };
}

test('a start without the only copy of dirty data is refused, and works once that is back', async () => {
  const { cache, stateFolder, unmount, mount } = setUp();
  const first = await startServe({ source: scratchImage(DISK_BYTES), cache, 'state-dir': stateFolder });
  const data = await scribble(first.uri);
  await first.kill();
  unmount();
  const refused = spawnServe(first.flags);
  await expect(refused.ready()).rejects.toThrow(/exited 1.*is missing.*Mount its disk.*--discard-dirty/s);
  mount();
  const last = await first.restart();
  expect(await serves(last.uri, data)).toBe(true);
  expect(await last.stop()).toBe(0);
  expect(new NoteFile(cache, stateFolder).read()?.isSoleCopy ?? false).toBe(false);
});

test('a cache that was given up is never replayed', async () => {
  const { cache, serve, unmount, mount } = setUp();
  await serve();
  unmount();
  await serve({ discardDirty: true });
  await serve({ isSoleCopy: false });
  mount();
  for (const discardDirty of [false, true])
    await expect(serve({ discardDirty })).rejects.toThrow(
      /would overwrite newer writes. Move that folder away/,
    );
  renameSync(cache, `${cache}.old`);
  await serve();
});

test('a cache is given up only once another has served', async () => {
  const { guard, serve, unmount, mount } = setUp();
  await serve();
  unmount();
  await guard().admitCache(true);
  await guard().admitCache(false);
  mount();
  await serve();
});

test('a mount that comes late does not hide a sole copy either', async () => {
  const { serve, unmount, mount } = setUp();
  await serve({ isSoleCopy: false });
  unmount();
  await serve();
  mount();
  await expect(serve()).rejects.toThrow(/another is there now/);
});

test.each([
  ['deleted', (cache) => rmSync(cache, { recursive: true })],
  [
    'emptied',
    (cache) => readdirSync(cache).forEach((name) => rmSync(join(cache, name), { recursive: true })),
  ],
])('a cache that was %s is made again, with a warning', async (_, remove) => {
  const { cache, serve, warnings } = setUp();
  await serve();
  remove(cache);
  await serve();
  expect(warnings.join()).toMatch(/was deleted/);
});

test("a replica's folder is not made on a bare mount point, until its note is deleted", () => {
  const { cache: path, guard, stateFolder } = setUp();
  const notes = new NoteFile(path, stateFolder);
  notes.write({ path, mount: '/mnt/absent', isSoleCopy: false, inodes: [], replaced: [] });
  expect(() => guard().admitPeerFolder()).toThrow(
    new RegExp(`/mnt/absent, which is not mounted.*${notes.file}`),
  );
  notes.remove();
  guard().admitPeerFolder();
});

test('a state folder that cannot be written costs a warning', async () => {
  const { serve, warnings } = setUp(join(scratchImage(1), 'state'));
  await serve();
  expect(warnings.join()).toMatch(/No note .* --state-dir/);
});

test('the notes of folders that are gone do not pile up', async () => {
  const { serve, unmount, stateFolder } = setUp();
  await serve();
  for (let at = 0; at < MAX_NOTES; at++)
    writeFileSync(join(stateFolder, `${at}.note`), JSON.stringify({ path: `/gone/${at}`, mount: '/' }));
  await setUp(stateFolder).serve();
  expect(readdirSync(stateFolder).length).toBeLessThan(MAX_NOTES);
  unmount();
  await expect(serve()).rejects.toThrow(/is missing/);
});

test('a note of format 1 opens, and still keeps a new cache off the bare mount point', async () => {
  const [path, stateFolder] = ['/mnt/belay-fixture/db', scratchFolder()];
  cpSync('test/fixtures/notes/1', stateFolder, { recursive: true });
  expect(new NoteFile(path, stateFolder).read()).toEqual({
    path,
    mount: '/mnt/belay-fixture',
    id: '3d74b6ebb24c4405',
    isSoleCopy: true,
    inodes: ['131074@1798124000123456789', '2@1798120000000000000'],
    successor: 'b5393ccfd23cc2cc',
    replaced: ['92c27c0eef9ef0e0'],
  });
  await expect(new FolderGuard(systemHost(plainLogger), path, stateFolder).admitCache(false)).rejects.toThrow(
    /belay-fixture, which is not mounted.*loses its dirty data/,
  );
});

test.each([
  ['of a newer format', '{"format":2}\n', 'has format 2, and this belay reads 1'],
  ['cut short', '{"format":1,"path":"/m', 'is damaged'],
  ['empty', '', 'is damaged'],
])('a note that is %s is refused by name', async (_, text, message) => {
  const { cache, serve, stateFolder } = setUp();
  const { file } = new NoteFile(cache, stateFolder);
  writeFileSync(file, text);
  await expect(serve()).rejects.toThrow(`${file} ${message}`);
});

test.each(['serve', 'replica', 'store'])('the %s unit waits for its folder and its notes', (role) => {
  const unit = readFileSync(`deploy/systemd/belay-${role}.service`, 'utf8');
  expect(unit).toMatch(/^RequiresMountsFor=\/var\/lib\/belay \/var\/lib\/belay-folders$/m);
});

const mayMount = spawnSync('unshare', ['-rm', 'mount', '--bind', '/dev/null', '/etc/fstab']).status === 0;

test.skipIf(!mayMount)('a mount is waited for, whether /etc/fstab or a note names it', async () => {
  const [ssd, fstab] = [join(scratchFolder(), 'my ssd'), join(scratchFolder(), 'fstab')];
  mkdirSync(ssd);
  writeFileSync(fstab, `LABEL=ssd ${ssd.replaceAll(' ', '\\040')} ext4 nofail 0 0\n`);
  const flags = { source: scratchImage(DISK_BYTES), cache: join(ssd, 'db'), 'state-dir': scratchFolder() };
  const prefix = ['unshare', '-rm', 'sh', '-c', 'mount --bind "$0" /etc/fstab && exec "$@"', fstab];
  const first = spawnServe(flags, { prefix });
  await eventually(() => first.stderr.includes(`belongs on ${ssd}, which is not mounted`));
  const inside = ['-t', String(first.child.pid), '-U', '-m', '--preserve-credentials'];
  await runTool('nsenter', ...inside, 'mount', '-t', 'tmpfs', 'ssd', ssd);
  await first.ready();
  expect(first.stderr).toMatch(/is in memory \(tmpfs/);
  await first.kill();

  const second = spawnServe(flags);
  await eventually(() => second.stderr.includes(`was on ${ssd}, which is not mounted`));
  expect(await second.stop()).toBe(0);
  expect(readdirSync(ssd)).toEqual([]);
});
