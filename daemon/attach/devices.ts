import { execFile } from 'node:child_process';
import { constants, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { BelayError, hasCode, messageOf } from '../../src/errors.js';
import { parseAddress } from '../../src/net/address.js';

export interface Export {
  readonly address: string;
  readonly name: string;
  /** The other hosts that may come to serve it. */
  readonly alternates?: readonly string[];
}

export interface ConnectOptions {
  readonly blockBytes: number;
  readonly timeoutMs: number;
  /** The export's, from before the kernel connects. */
  readonly lineage?: string;
  /** The address that serves it now, if the export has several. */
  readonly address?: string;
  /** Paths of PEM files. */
  readonly tls?: { readonly ca: string; readonly cert: string; readonly key: string };
}

/** With more than one, every kernel sends a request again after its connection died. */
export const CONNECTIONS = 2;
const SECTOR_BYTES = 512;
const CLIENT_TIMEOUT_MS = 60_000;
const CAP_SYS_ADMIN = 21n;

function readIfThere(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return undefined;
    throw error;
  }
}

/** The machine's /dev/nbdN devices, and a note in /run of the export behind each one that belay attached. */
export class NbdDevices {
  /** `root` stands for /. */
  constructor(private readonly root = '/') {}

  get hasDriver(): boolean {
    return existsSync(join(this.root, 'sys/module/nbd'));
  }

  /** The kernel tells only the first network namespace of dead connections. No other has this setting. */
  get hearsOfDeadConnections(): boolean {
    return existsSync(join(this.root, 'proc/sys/net/core/netdev_max_backlog'));
  }

  /** Names everything that is missing, with its fix. */
  checkReady(): void {
    const capabilities =
      /CapEff:\s*(\w+)/.exec(readIfThere(join(this.root, 'proc/self/status')) ?? '')?.[1] ?? '0';
    const lacks = [
      !this.hasDriver && "The kernel's nbd module is not loaded. Run `modprobe nbd`.",
      !this.#client() && 'nbd-client is not installed. Run `apt install nbd-client`, or `dnf install nbd`.',
      !((BigInt(`0x${capabilities}`) >> CAP_SYS_ADMIN) & 1n) &&
        'Only root may attach or detach a device. Use sudo.',
    ].filter(Boolean);
    if (lacks.length > 0) throw new BelayError('UNSUPPORTED', lacks.join('\n'));
  }

  /** Only root may enter it. */
  runFolder(): string {
    const folder = join(this.root, 'run/belay');
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    return folder;
  }

  sizeBytes(device: string): number {
    return Number(this.#attribute(device, 'size')) * SECTOR_BYTES;
  }

  isConnected(device: string): boolean {
    return this.#attribute(device, 'pid') !== undefined;
  }

  /** The kernel keeps the id of the process that connected a device, which tells a stale note from a true one. */
  isAttached(device: string, target: Export): boolean {
    return this.isConnected(device) && readIfThere(this.#notePath(device)) === this.#noteOf(device, target);
  }

  /** As it was when the device was attached. */
  lineageOf(device: string): string | undefined {
    return readIfThere(this.#notePath(device, 'lineage')) || undefined;
  }

  find(target: Export): string | undefined {
    return this.#all().find((device) => this.isAttached(device, target));
  }

  /** The device that has `target` already, or else a free one. */
  choose(wanted: string, target: Export): string {
    const attached = this.find(target);
    if (attached && (wanted === 'auto' || wanted === attached)) return attached;
    if (attached)
      throw new BelayError(
        'LOCKED',
        `This volume is ${attached} already. Run \`belay detach ${attached}\` first.`,
      );
    const device = wanted === 'auto' ? this.#all().find((each) => !this.isConnected(each)) : wanted;
    if (!device)
      throw new BelayError(
        'LOCKED',
        'Every NBD device is in use. Detach one, or raise nbds_max of the module.',
      );
    if (this.isConnected(device))
      throw new BelayError('LOCKED', `${device} has another disk. Choose another device, or auto.`);
    return device;
  }

  async connect(
    device: string,
    target: Export,
    { blockBytes, timeoutMs, lineage, tls, address: serving }: ConnectOptions,
  ): Promise<void> {
    const address = parseAddress(serving ?? target.address);
    await this.#runClient([
      ...('path' in address ? ['-unix', address.path] : [address.host, String(address.port)]),
      ...[device, '-name', target.name, '-connections', String(CONNECTIONS)],
      ...['-block-size', String(blockBytes), '-timeout', String(Math.ceil(timeoutMs / 1000))],
      ...(tls ? ['-cacertfile', tls.ca, '-certfile', tls.cert, '-keyfile', tls.key] : []),
    ]);
    this.runFolder();
    writeFileSync(this.#notePath(device, 'lineage'), lineage ?? '', { mode: 0o600 });
    writeFileSync(this.#notePath(device), this.#noteOf(device, target), { mode: 0o600 });
  }

  /** Rejects with LOCKED if the device is mounted or otherwise claimed, unless forced. */
  async disconnect(device: string, force: boolean): Promise<void> {
    if (!force) await this.flushUnclaimed(device);
    await this.#runClient(['-d', device]);
    rmSync(this.#notePath(device), { force: true });
    rmSync(this.#notePath(device, 'lineage'), { force: true });
  }

  /** The kernel refuses an exclusive open while the device or a partition is mounted, in any namespace, or under LVM. */
  async flushUnclaimed(device: string): Promise<void> {
    const mounts = (readIfThere(join(this.root, 'proc/mounts')) ?? '')
      .split('\n')
      .map((line) => line.split(' '));
    const mount = mounts.find(([from]) => from.replace(/p\d+$/, '') === device);
    if (mount) throw new BelayError('LOCKED', `${mount[0]} is mounted on ${mount[1]}. Unmount it first.`);
    try {
      const file = await open(join(this.root, device), constants.O_RDONLY | constants.O_EXCL);
      await file.sync().finally(() => file.close());
    } catch (error) {
      if (!hasCode(error, 'EBUSY'))
        throw new BelayError('IO', `Cannot flush ${device} (${messageOf(error)}).`);
      throw new BelayError(
        'LOCKED',
        `${device} is in use, by LVM, RAID, swap or a container. Release it first.`,
      );
    }
  }

  #all(): string[] {
    return readdirSync(join(this.root, 'sys/block'))
      .filter((name) => /^nbd\d+$/.test(name))
      .map((name) => `/dev/${name}`)
      .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
  }

  #attribute(device: string, name: string): string | undefined {
    return readIfThere(join(this.root, 'sys/block', basename(device), name));
  }

  #notePath(device: string, kind: 'json' | 'lineage' = 'json'): string {
    return join(this.root, 'run/belay', `${basename(device)}.${kind}`);
  }

  #noteOf(device: string, { address, name }: Export): string {
    return JSON.stringify({ address, name, pid: this.#attribute(device, 'pid') });
  }

  #client(): string | undefined {
    const folders = [...(process.env.PATH ?? '').split(':').filter(Boolean), '/usr/sbin', '/sbin'];
    return folders.map((folder) => join(this.root, folder, 'nbd-client')).find((path) => existsSync(path));
  }

  async #runClient(words: string[]): Promise<void> {
    const running = promisify(execFile)(this.#client() ?? 'nbd-client', words, {
      timeout: CLIENT_TIMEOUT_MS,
    });
    // With TLS it leaves a proxy behind, which would keep these pipes open.
    const { child } = running;
    child.on('exit', (code) => code === 0 && [child.stdout, child.stderr].forEach((pipe) => pipe?.destroy()));
    await running.catch((error: { stderr?: string }) => {
      const said = (error.stderr || messageOf(error)).trim().replaceAll('\n', ' ');
      if (/netlink family/.test(said) && !this.hearsOfDeadConnections) {
        throw new BelayError(
          'UNSUPPORTED',
          "Before Linux 6.4, only the host's network namespace can attach a device. Give this container the host's network.",
        );
      }
      throw new BelayError('IO', `nbd-client failed: ${said}`);
    });
  }
}
