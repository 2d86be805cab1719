import { execFileSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PORT_COUNT } from '../../cli/local/circle.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { belay, BelayProcess, eventually, startReplica } from '../support/processes.js';
import { DISK_BYTES, holds, scribble, serves } from './disk.js';

/** Below the range that the kernel hands out, which is where the other tests are. */
const somePort = () => randomInt(20_000, 30_000);

async function up(...words) {
  const run = new BelayProcess(['up', '--cache-size=16M', '--writeback-delay=1h', ...words]);
  return Object.assign(run, { uri: (await run.readyLine()).split(' ')[1] });
}

test('up makes a disk and a circle, drains on Ctrl-C, and comes up again', async () => {
  const dir = scratchFolder();
  const words = [`--dir=${dir}`, `--port=${somePort()}`, '--size=8M'];
  const first = await up(...words);
  expect(first.stdout).toContain(`-c 'write 0 1M' ${first.uri}`);
  const data = await scribble(first.uri);
  const hint = /belay (status --admin \S+)/.exec(first.stdout)[1];
  expect((await belay(hint.split(' '))).stdout).toMatch(
    /^Safe.*Fence +epoch.*Replica.*in-sync.*Witness.*voting/s,
  );
  // As under npm, which passes on what the terminal has sent already.
  first.signal('SIGINT');
  first.signal('SIGINT');
  expect(await first.exited).toBe(0);
  expect(holds(join(dir, 'demo/disk.img'), data)).toBe(true);
  expect(await serves((await up(...words)).uri, data)).toBe(true);
});

test("up works on the user's disk, and leaves no daemon behind when it is killed", async () => {
  const [image, port] = [scratchImage(DISK_BYTES), somePort()];
  const run = await up(
    `--dir=${scratchFolder()}`,
    `--port=${port}`,
    `--source=${image}`,
    '--mode=write-through',
  );
  expect(holds(image, await scribble(run.uri))).toBe(true);
  expect(run.stdout).toContain(`qemu-img bench -f raw ${run.uri}`);
  await run.kill();
  for (const admin of [2, 3, 4])
    await eventually(() =>
      fetch(`http://127.0.0.1:${port + admin}/healthz`).then(
        () => false,
        () => true,
      ),
    );
});

test('up says how to move its ports when one is taken', async () => {
  const port = somePort();
  await startReplica({ listen: `127.0.0.1:${port}` });
  const { code, stderr } = await belay(['up', `--dir=${scratchFolder()}`, `--port=${port}`]);
  expect(stderr).toMatch(new RegExp(`${port} is in use.*--port moves all ${PORT_COUNT} ports`, 's'));
  expect(code).toBe(1);
});

test('the drill passes whatever the variables say, and tidies up', async () => {
  const TMPDIR = scratchFolder();
  const { code, stdout } = await belay(['drill'], { env: { TMPDIR, BELAY_MODE: 'write-through' } });
  expect(stdout).toMatch(/source lacks 16 MiB.*Killed.*taken-over.*Failover: host. serves after.*Passed/s);
  expect(code).toBe(0);
  expect(readdirSync(TMPDIR)).toEqual([]);
});

test('bash completes commands, flags and choices', async () => {
  const { stdout: script } = await belay(['completion', 'bash']);
  const complete = (line) => {
    const typed = `COMP_WORDS=(${line}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _belay; echo "\${COMPREPLY[*]}"`;
    return execFileSync('bash', ['-c', `${script}\n${typed}`], { encoding: 'utf8' }).trim();
  };
  expect(complete('belay dr')).toBe('drill drain');
  expect(complete('belay config ""')).toBe('check');
  expect(complete('belay serve --read-only --cache-s')).toBe('--cache-size');
  expect(complete('belay serve --replication ""')).toBe('sync async');
  expect(complete('belay serve --cache ""')).toBe('');
});
