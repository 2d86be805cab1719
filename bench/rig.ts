import { mkdtempSync, readdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TargetStatus, VolumeStatus } from '../src/control/status.js';
import { freeAddress, freePort } from '../test/support/ports.js';
import { Daemon, HOST, isListening, run } from './processes.js';

export const BELAY = [
  process.execPath,
  fileURLToPath(new URL('../dist/cli/main.js', import.meta.url)),
] as const;

/** An NBD export. */
export interface Server {
  /** In the report. */
  readonly name: string;
  readonly uri: string;
  /** Their CPU time is charged to its requests. */
  readonly daemons: readonly Daemon[];
  /** Finishes background work, so that it does not slow the other side's run. */
  settle?(): Promise<void>;
}

export interface BelayServer extends Server {
  readonly cachePath: string;
  readonly admin: string;
  status(): Promise<VolumeStatus>;
  settle(): Promise<void>;
}

export interface Replica {
  readonly address: string;
  readonly daemon: Daemon;
  status(): Promise<TargetStatus>;
}

export interface ServeOptions {
  readonly cacheBytes: number;
  readonly replication?: 'sync' | 'async';
  /** With `replication`. One is started if none is given. */
  readonly replica?: Replica;
  readonly flags?: string;
  /** Words to put before the command. */
  readonly prefix?: readonly string[];
}

/** One group's files and processes. */
export class Rig {
  private readonly folder: string;
  private readonly undoing: (() => unknown)[] = [];
  private clearing = Promise.resolve();
  private nextId = 0;
  private closed = false;

  constructor(parent: string) {
    this.folder = mkdtempSync(join(parent, 'belay-bench-'));
  }

  /** A path that is not in use. */
  path(name: string): string {
    return join(this.folder, `${this.nextId++}-${name}`);
  }

  /** A sparse file. */
  image(sizeBytes: number): string {
    const path = this.path('disk.img');
    writeFileSync(path, '');
    truncateSync(path, sizeBytes);
    return path;
  }

  async start(
    argv: readonly string[],
    isUp: (daemon: Daemon) => boolean | Promise<boolean>,
  ): Promise<Daemon> {
    if (this.closed) throw new Error('The benchmark was interrupted.');
    const daemon = new Daemon(argv, isUp);
    this.onClear(() => daemon.kill());
    await daemon.start();
    return daemon;
  }

  /** Any NBD server. `argvFor` is given a free port. */
  async server(name: string, argvFor: (port: string) => string[]): Promise<Server> {
    const port = await freePort();
    const daemon = await this.start(argvFor(String(port)), () => isListening(port));
    return { name, uri: `nbd://${HOST}:${port}`, daemons: [daemon] };
  }

  nbdkit(name: string, ...words: string[]): Promise<Server> {
    return this.server(name, (port) => ['nbdkit', '-f', '-i', HOST, '-p', port, ...words]);
  }

  /** A storage server 2 ms away. */
  slowSource(image: string): Promise<Server> {
    return this.nbdkit('the bare source', '--filter=delay', 'file', image, 'rdelay=2ms', 'wdelay=2ms');
  }

  async replica(capacityBytes: number): Promise<Replica> {
    const words = ['replica', '--dir', this.path('replica'), '--capacity', String(capacityBytes)];
    const { daemon, address, admin } = await this.belay(words);
    return { daemon, address, status: async () => (await statusAt(admin)).target };
  }

  async serve(
    sourceUri: string,
    { cacheBytes, replication, replica, flags, prefix }: ServeOptions,
  ): Promise<BelayServer> {
    const cachePath = this.path('cache');
    const words = ['serve', '--source', sourceUri, '--cache', cachePath, '--cache-size', String(cacheBytes)];
    if (replication) {
      replica ??= await this.replica(cacheBytes);
      words.push('--replication', replication, '--replica', replica.address);
    }
    const { daemon, address, admin } = await this.belay([...words, ...(flags?.split(' ') ?? [])], prefix);
    return {
      name: `belay, ${replication ? `one ${replication} replica` : 'no replica'}`,
      uri: `nbd://${address}`,
      daemons: replica ? [daemon, replica.daemon] : [daemon],
      cachePath,
      admin,
      status: async () => (await statusAt(admin)).volumes[0],
      settle: async () => void (await run(...BELAY, 'drain', '--admin', admin)),
    };
  }

  /** The last one added runs first. */
  onClear(undo: () => unknown): void {
    this.undoing.push(undo);
  }

  /** Ends its processes and removes its files. It can be used again afterwards. */
  clear(): Promise<void> {
    // One at a time, for a signal can come during another.
    return (this.clearing = this.clearing.then(async () => {
      for (let undo; (undo = this.undoing.pop());) await Promise.resolve().then(undo).catch(console.error);
      for (const name of readdirSync(this.folder)) rmSync(join(this.folder, name), { recursive: true });
    }));
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.clear();
    rmSync(this.folder, { recursive: true });
  }

  /** Any daemon of belay's, on free ports. */
  async belay(
    words: string[],
    prefix: readonly string[] = [],
  ): Promise<{ daemon: Daemon; address: string; admin: string }> {
    const [address, admin] = [await freeAddress(), await freeAddress()];
    const argv = [...prefix, ...BELAY, ...words, '--listen', address, '--admin', admin];
    return { daemon: await this.start(argv, ({ stdout }) => /^ready/m.test(stdout)), address, admin };
  }
}

async function statusAt(admin: string): Promise<{ volumes: VolumeStatus[]; target: TargetStatus }> {
  return (await (await fetch(`http://${admin}/status`)).json()) as Awaited<ReturnType<typeof statusAt>>;
}
