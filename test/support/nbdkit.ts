import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { onTestFinished, vi } from 'vitest';
import { freePort } from './ports.js';

// Debian's nbdsh needs Debian's Python, whatever else is on the path.
const env = { ...process.env, PATH: `/usr/bin:${process.env.PATH}:/usr/sbin:/sbin` };

/** Resolves to the program's output, and rejects if it fails. */
export async function runTool(program, ...args) {
  return (await promisify(execFile)(program, args, { env, timeout: 55_000, maxBuffer: 2 ** 26 })).stdout;
}

/** A folder that goes when the test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'belay-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A sparse file that goes when the test ends. */
export function scratchImage(sizeBytes) {
  const path = join(scratchFolder(), 'disk.img');
  writeFileSync(path, '');
  truncateSync(path, sizeBytes);
  return path;
}

/** Runs an NBD server on a free loopback port until the test ends. `argsFor(port)` gives its arguments. */
export async function startNbdProgram(program, argsFor) {
  const port = await freePort();
  let child;
  const start = async () => {
    let said = '';
    child = spawn(program, argsFor(String(port)), {
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
      detached: true,
    });
    child.stderr.on('data', (text) => (said = (said + text).slice(-2000)));
    await vi.waitUntil(() => {
      if (child.exitCode !== null) throw new Error(`${program} exited: ${said}`);
      return greets(port);
    }, 30_000);
  };
  const signal = (name) => process.kill(-child.pid, name);
  const kill = async () => {
    if (child.exitCode !== null || child.signalCode !== null) return;
    signal('SIGKILL');
    await once(child, 'exit');
  };
  onTestFinished(kill);
  await start();
  return { port, uri: `nbd://127.0.0.1:${port}`, signal, kill, restart: () => kill().then(start) };
}

/** For example `startNbdkit('--filter=delay', 'file', scratchImage(size), 'wdelay=2ms')`. */
export function startNbdkit(...args) {
  return startNbdProgram('nbdkit', (port) => [
    '-f',
    '--exit-with-parent',
    '-i',
    '127.0.0.1',
    '-p',
    port,
    ...args,
  ]);
}

/** Its image receives a write only once that is flushed, so `restart()` forgets the rest. */
export async function startForgetfulNbdkit(sizeBytes) {
  const image = scratchImage(sizeBytes);
  const settings = ['cache=writeback', 'cache-min-block-size=4096'];
  return { ...(await startNbdkit('--filter=cache', 'file', image, ...settings)), image };
}

export function greets(port) {
  return new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1');
    socket.on('data', () => resolve(Boolean(socket.destroy())));
    socket.on('error', () => {}).on('close', () => resolve(false));
  });
}

/** It serves more than one connection only as a daemon. */
export async function startNbdServer(image, ...settings) {
  const config = join(scratchFolder(), 'config');
  const port = await freePort();
  const lines = ['[generic]', 'listenaddr = 127.0.0.1', `port = ${port}`, '[disk]', `exportname = ${image}`];
  writeFileSync(config, [...lines, ...settings, ''].join('\n'));
  await runTool('nbd-server', '-C', config, '-p', `${config}.pid`);
  const pid = await vi.waitUntil(
    () => existsSync(`${config}.pid`) && Number(readFileSync(`${config}.pid`)),
    30_000,
  );
  onTestFinished(() => void process.kill(pid));
  await vi.waitUntil(() => greets(port), 30_000);
  return { uri: `nbd://127.0.0.1:${port}` };
}
