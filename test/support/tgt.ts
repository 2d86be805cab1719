import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, readSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { freePort } from './ports.js';

export const TARGET_NAME = 'iqn.2026-12.test.belay:disk';
const START_ATTEMPTS = 3000;

export interface TgtOptions {
  /** A loopback address. */
  readonly host?: string;
  /** Where its folder goes. */
  readonly parent?: string;
  readonly sizeBytes?: number;
  readonly sectorBytes?: number;
  /** Settings of LUN 1, such as `thin_provisioning=1`. */
  readonly lunParams?: string;
  /** What the target offers at login, such as `{ HeaderDigest: 'CRC32C' }`. */
  readonly keys?: Record<string, string | number>;
}

/** A real tgt daemon on loopback, with one target whose LUN 1 is a sparse file. The caller stops it. */
export class Tgt {
  readonly folder: string;
  readonly image: string;
  address: string;
  private daemon!: ChildProcess;
  private readonly env: NodeJS.ProcessEnv;

  private constructor(
    private readonly options: TgtOptions,
    port: number,
  ) {
    this.folder = mkdtempSync(join(options.parent ?? tmpdir(), 'belay-tgt-'));
    this.image = join(this.folder, 'disk.img');
    // With its own control socket, it cannot be mistaken for any other tgtd.
    this.env = { PATH: `${process.env.PATH}:/usr/sbin`, TGT_IPC_SOCKET: join(this.folder, 'control') };
    this.address = `${options.host ?? '127.0.0.1'}:${port}`;
  }

  static async start(options: TgtOptions = {}): Promise<Tgt> {
    const tgt = new Tgt(options, await freePort());
    writeFileSync(tgt.image, '');
    truncateSync(tgt.image, options.sizeBytes ?? 32 * 2 ** 20);
    try {
      await tgt.launch();
    } catch (error) {
      await tgt.stop();
      throw error;
    }
    return tgt;
  }

  get uri(): string {
    return `iscsi://${this.address}/${TARGET_NAME}/1`;
  }

  async admin(words: string): Promise<string> {
    const argv = ['--lld', 'iscsi', ...words.split(' ')];
    return (await promisify(execFile)('tgtadm', argv, { env: this.env })).stdout;
  }

  /** With `outgoing`, the account with which the target proves itself. */
  async addAccount(user: string, password: string, outgoing = false): Promise<void> {
    await this.admin(`-o new -m account --user ${user} --password ${password}`);
    await this.admin(`-o bind -m account -t 1 --user ${user}${outgoing ? ' --outgoing' : ''}`);
  }

  /** Adds a LUN with a file of its own. */
  async addLun(lun: number, sizeBytes: number): Promise<void> {
    const image = join(this.folder, `${lun}.img`);
    writeFileSync(image, '');
    truncateSync(image, sizeBytes);
    await this.admin(`-o new -m logicalunit -t 1 -l ${lun} -b ${image}`);
  }

  /** tgt reads a file's size only when it makes the LUN. */
  async resize(sizeBytes: number): Promise<void> {
    await this.admin('-o delete -m logicalunit -t 1 -l 1');
    truncateSync(this.image, sizeBytes);
    await this.createLun();
  }

  peek(offset: number, lengthBytes: number): Buffer {
    const bytes = Buffer.alloc(lengthBytes);
    const file = openSync(this.image, 'r');
    readSync(file, bytes, 0, lengthBytes, offset);
    closeSync(file);
    return bytes;
  }

  /** On the same port. Reservations and accounts are forgotten. */
  async restart(): Promise<void> {
    await this.kill();
    await this.launch();
  }

  async stop(): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true });
  }

  private async launch(): Promise<void> {
    const argv = ['-f', '--iscsi', `portal=${this.address}`];
    this.daemon = spawn('tgtd', argv, { env: this.env, stdio: 'ignore' });
    const abandon = (): boolean => this.daemon.kill('SIGKILL');
    process.once('exit', abandon);
    this.daemon.once('exit', () => process.off('exit', abandon));
    this.address = await this.portal();
    await this.admin(`-o new -m target -t 1 -T ${TARGET_NAME}`);
    for (const [key, value] of Object.entries(this.options.keys ?? {})) {
      await this.admin(`-o update -m target -t 1 -n ${key} -v ${value}`);
    }
    await this.createLun();
    await this.admin('-o bind -m target -t 1 -I 127.0.0.1');
  }

  private async portal(): Promise<string> {
    for (let attempt = 0; attempt < START_ATTEMPTS && this.daemon.exitCode === null; attempt++) {
      const address = /127[\d.]+:\d+/.exec(await this.admin('-o show -m portal').catch(() => ''));
      if (address) return address[0];
      await sleep(10);
    }
    throw new Error('tgtd did not start');
  }

  private async createLun(): Promise<void> {
    const { sectorBytes = 512, lunParams } = this.options;
    await this.admin(`-o new -m logicalunit -t 1 -l 1 -b ${this.image} --blocksize ${sectorBytes}`);
    if (lunParams) await this.admin(`-o update -m logicalunit -t 1 -l 1 --params ${lunParams}`);
  }

  private async kill(): Promise<void> {
    // tgtd ignores SIGTERM while it has a target.
    if (this.daemon.kill('SIGKILL')) await once(this.daemon, 'exit');
  }
}
