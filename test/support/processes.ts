// Runs the built `belay` (npm run build) as users do. Whatever a test starts ends with that test.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { onTestFailed, onTestFinished, vi } from 'vitest';
import { AdminClient } from '../../admin/client.js';
import { scratchFolder } from './nbdkit.js';
import { freeAddress } from './ports.js';

export { scratchFolder };

export const BELAY = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
// A test starts a dozen processes, and on a loaded machine each takes seconds.
vi.setConfig({ testTimeout: 240_000 });

const ANY_PORT = '127.0.0.1:0';

/** Retries `probe` until it returns something truthy without throwing, and resolves to that. */
export function eventually(probe, timeout = 90_000) {
  const check = async () => (await probe()) || Promise.reject(new Error(`waited in vain for ${probe}`));
  return vi.waitFor(check, { timeout, interval: 50 });
}

/** For a peer that must be named before it starts. Elsewhere let the daemon take port 0. */
/** `{ replica: [a, b], 'read-only': true }` is `--replica=a --replica=b --read-only`. Undefined leaves a flag out. */
export function toFlags(flags) {
  return Object.entries(flags).flatMap(([key, value]) =>
    [value ?? []].flat().map((each) => (each === true ? `--${key}` : `--${key}=${each}`)),
  );
}

/** Empty once the process has been reaped. */
function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

const childrenOf = (pid) => procFile(pid, `task/${pid}/children`).match(/\d+/g) ?? [];

/** A zombie's last thread has ended once its count is down to one. */
const hasEnded = (pid) => /^$|State:\tZ.*Threads:\t1\n/s.test(procFile(pid, 'status'));

/** Options: `env`, `cwd`, and `prefix`, the words before `node`, such as `ip netns exec NAME`. */
export class BelayProcess {
  stdout = '';
  stderr = '';

  constructor(words, { env = {}, cwd = undefined, prefix = [] } = {}) {
    const [program, ...rest] = [...prefix, process.execPath, BELAY, ...words];
    this.child = spawn(program, rest, { cwd, env: { ...process.env, ...env } });
    this.child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    /** Resolves to the exit code, or null after a signal. */
    this.exited = once(this.child, 'close').then(([code]) => code);
    onTestFinished(() => this.kill());
  }

  signal(name) {
    this.child.kill(name);
  }

  /** Also waits for its children: those of `belay up` stop by themselves, and write until they have. */
  async kill() {
    const running = this.child.exitCode === null && this.child.signalCode === null;
    const orphans = running ? childrenOf(this.child.pid) : [];
    this.signal('SIGKILL');
    const code = await this.exited;
    await eventually(() => orphans.every(hasEnded));
    return code;
  }

  stop() {
    this.signal('SIGTERM');
    return this.exited;
  }

  /** Resolves to the `ready` line, or rejects with what the process said as it exited. */
  readyLine() {
    return new Promise((resolve, reject) => {
      const check = () => /^ready.*(?=\n)/m.exec(this.stdout)?.forEach(resolve);
      check();
      this.child.stdout.on('data', check);
      this.exited.then((code) => reject(new Error(`belay exited ${code}: ${this.stderr}`)));
    });
  }
}

/** Runs a command to its end. */
export async function belay(words, options?) {
  const run = new BelayProcess(words, options);
  return { code: await run.exited, stdout: run.stdout, stderr: run.stderr };
}

/** Once `ready()`, it has `nbd`, `peer` and `admin` addresses as its role goes, and `uri` for NBD clients. */
export class Daemon extends BelayProcess {
  constructor(role, flags, options?) {
    super([role, ...toFlags(flags), '--stop-with-stdin'], options);
    Object.assign(this, { role, flags, options, admin: flags.admin });
    onTestFailed(() =>
      console.error(`--- belay ${role} ${toFlags(flags).join(' ')}\n${this.stderr.slice(-4000)}`),
    );
  }

  async ready() {
    const ports = (await this.readyLine()).split(' ').slice(1);
    Object.assign(this, Object.fromEntries(ports.map((port) => port.split('='))));
    const socket = /^unix:(.*)/.exec(this.nbd)?.[1];
    this.uri = this.nbd && (socket ? `nbd+unix:///?socket=${socket}` : `nbd://${this.nbd}`);
    return this;
  }

  /** Kills it if it still runs. Resolves to a new daemon on the same folder and ports. */
  async restart(changes = {}) {
    await this.kill();
    const ports = { listen: this.nbd ?? this.peer, admin: this.admin, 'peer-listen': this.nbd && this.peer };
    return new Daemon(this.role, { ...this.flags, ...ports, ...changes }, this.options).ready();
  }

  /** What `belay status --json` prints, without a process. */
  status() {
    return new AdminClient(this.admin).status();
  }

  /** Its first volume, served or held. */
  async volume() {
    const { volumes, target } = await this.status();
    return volumes[0] ?? target?.volumes[0];
  }

  /** Such as `run('set', '--mode=write-through')`. */
  run(...words) {
    return belay([...words, `--admin=${this.admin}`], this.options);
  }
}

/** A daemon keeps these through a restart. */
async function ownPorts() {
  return { listen: await freeAddress(), admin: await freeAddress() };
}

export async function startReplica(flags = {}, options?) {
  const defaults = { dir: flags.dir ?? scratchFolder(), capacity: '64M', ...(await ownPorts()) };
  return new Daemon('replica', { ...defaults, ...flags }, options).ready();
}

/** `flags.source` is needed. Data stays dirty until it is drained, unless `writeback-delay` is given. */
export function spawnServe(flags, options?) {
  const defaults = { cache: flags.cache ?? scratchFolder(), 'cache-size': '16M', 'writeback-delay': '1h' };
  return new Daemon('serve', { ...defaults, listen: ANY_PORT, admin: ANY_PORT, ...flags }, options);
}

export async function startServe(flags, options?) {
  return spawnServe({ ...(await ownPorts()), ...flags }, options).ready();
}

export async function startStore(disk, flags = {}, options?) {
  const defaults = {
    dir: flags.dir ?? scratchFolder(),
    'peer-listen': await freeAddress(),
    ...(await ownPorts()),
  };
  return new Daemon(
    'store',
    { ...defaults, ...flags },
    { ...options, env: { ...options?.env, BELAY_DISK: disk } },
  ).ready();
}
