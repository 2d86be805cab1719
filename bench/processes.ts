import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { KIB } from '../src/util/units.js';

export const HOST = '127.0.0.1';
const TICKS_PER_SECOND = 100;
const MAX_RUN_MS = 900_000;
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };

/** Resolves to the program's output, and rejects if it fails. */
export async function run(program: string, ...words: string[]): Promise<string> {
  return (await promisify(execFile)(program, words, { env, timeout: MAX_RUN_MS, maxBuffer: 2 ** 26 })).stdout;
}

export async function waitFor(
  what: string,
  holds: () => boolean | Promise<boolean>,
  limitMs = 120_000,
): Promise<void> {
  const deadlineMs = performance.now() + limitMs;
  while (!(await holds())) {
    if (performance.now() > deadlineMs) throw new Error(`Waited ${limitMs / 1000} s for ${what}.`);
    await delay(10);
  }
}

export async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}

export function isListening(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(port, HOST, () => resolve(Boolean(socket.destroy())));
    socket.on('error', () => resolve(false));
  });
}

/** A server in a process group of its own, so that its helpers are measured and ended with it. */
export class Daemon {
  stdout = '';
  private stderr = '';
  private child: ChildProcess | undefined;

  constructor(
    private readonly argv: readonly string[],
    private readonly isUp: (daemon: Daemon) => boolean | Promise<boolean>,
  ) {}

  async start(): Promise<void> {
    const [program, ...words] = this.argv;
    const child = spawn(program, words, { env, stdio: ['ignore', 'pipe', 'pipe'], detached: true });
    this.child = child;
    this.stdout = this.stderr = '';
    child.stdout.on('data', (text) => (this.stdout = `${this.stdout}${text}`.slice(0, 4 * KIB)));
    child.stderr.on('data', (text) => (this.stderr = `${this.stderr}${text}`.slice(-KIB)));
    await once(child, 'spawn');
    await waitFor(`${this.argv.slice(0, 3).join(' ')} to start`, () => {
      if (!this.running) throw new Error(`${this.argv.join(' ')} exited: ${this.stderr}`);
      return this.isUp(this);
    });
  }

  signal(name: NodeJS.Signals): void {
    if (this.child?.pid && this.running) process.kill(-this.child.pid, name);
  }

  /** Sends the signal before it returns. */
  async kill(signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
    if (!this.child?.pid || !this.running) return;
    this.signal(signal);
    await once(this.child, 'exit');
  }

  cpuSeconds(): number {
    return this.members().reduce((sum, { ticks }) => sum + ticks, 0) / TICKS_PER_SECOND;
  }

  memoryBytes(field = 'VmRSS'): number {
    const pattern = new RegExp(`${field}:\\s*(\\d+)`);
    const kibOf = (pid: string): number => Number(pattern.exec(procFile(pid, 'status'))?.[1] ?? 0);
    return this.members().reduce((sum, { pid }) => sum + kibOf(pid) * KIB, 0);
  }

  peakMemoryBytes(): number {
    return this.memoryBytes('VmHWM');
  }

  descriptors(): number {
    return this.members().reduce((sum, { pid }) => sum + readdirSync(`/proc/${pid}/fd`).length, 0);
  }

  private get running(): boolean {
    return this.child?.exitCode === null && this.child.signalCode === null;
  }

  private members(): { pid: string; ticks: number }[] {
    return readdirSync('/proc')
      .filter((name) => /^\d+$/.test(name))
      .flatMap((pid) => {
        // After the name: the state, the parent, the group, and at 11 and 12 the user and system time.
        const fields = procFile(pid, 'stat')
          .replace(/^.*\) /s, '')
          .split(' ')
          .map(Number);
        return fields[2] === this.child?.pid ? [{ pid, ticks: fields[11] + fields[12] }] : [];
      });
  }
}

function procFile(pid: string, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    // It has just exited.
    return '';
  }
}
