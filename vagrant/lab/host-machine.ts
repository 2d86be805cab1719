import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Machine, type Name, type Settings, type Site } from './machine.js';
import { Namespace } from './network.js';
import { DISK_BYTES } from './qemu.js';
import { CHECKOUT, eachLine, kill, launch, type OnLine, quote, until } from './shell.js';

const BELAY = [process.execPath, join(CHECKOUT, 'dist/cli/main.js')];

/** A node that is a process on the host, with a network namespace and a folder of its own. */
export class HostMachine extends Machine {
  /** Stands for /var/lib/belay. */
  readonly folder: string;
  #daemon?: ChildProcess;
  #slowDisk?: ChildProcess;
  #hasDisk = false;
  #settings: Settings = {};

  private constructor(
    site: Site,
    name: Name,
    private readonly namespace: Namespace,
  ) {
    super(site, name);
    this.folder = join(site.folder, name);
  }

  static async create(site: Site, name: Name): Promise<HostMachine> {
    const machine = new HostMachine(site, name, await Namespace.create());
    await mkdir(machine.folder);
    await site.network.addCable(name, machine.namespace);
    await machine.setAddress();
    return machine;
  }

  get sourcePath(): string {
    return join(this.folder, 'source.img');
  }

  /** Puts its folder on a file system of its own, so that a power cut loses what was not synced. */
  async addDisk(): Promise<void> {
    await this.run(`mke2fs -q -t ext4 ${quote(`${this.folder}.img`)} ${(2 * DISK_BYTES) / 1024}k`);
    await this.#mount();
    this.#hasDisk = true;
  }

  /** Serves the source's file as a hard disk would: one request at a time, each after a seek, and zeros written out. */
  async startSlowDisk(): Promise<string> {
    await this.run(`truncate --size ${DISK_BYTES} ${quote(this.sourcePath)}`);
    const socket = join(this.folder, 'disk.sock');
    this.#slowDisk = launch([
      ...this.namespace.enter,
      ...['nbdkit', '--foreground', '--exit-with-parent', '--unix', socket],
      ...['noparallel', 'nozero', 'delay', 'rate'].map((name) => `--filter=${name}`),
      ...['file', this.sourcePath, 'serialize=all-requests', 'zeromode=emulate'],
      ...['delay-read=8ms', 'delay-write=8ms', 'rate=800M'],
    ]);
    eachLine(this.#slowDisk.stderr, (line) => this.heard(line));
    await until('the slow disk', () => existsSync(socket));
    return `nbd+unix:///?socket=${socket}`;
  }

  run(script: string, onLine?: OnLine): Promise<string[]> {
    return this.namespace.run(`belay() { ${BELAY.map(quote).join(' ')} "$@"; }; ${script}`, onLine);
  }

  async startBelay(settings: Settings = {}): Promise<void> {
    const config = `${this.folder}.toml`;
    this.#settings = settings;
    await writeFile(
      config,
      this.config({ attach: undefined, ...settings }).replaceAll('/var/lib/belay', this.folder),
    );
    if (this.role === 'store') await this.run(`truncate --size '>${DISK_BYTES}' ${quote(this.sourcePath)}`);
    const daemon = (this.#daemon = launch([
      ...this.namespace.enter,
      ...BELAY,
      this.role,
      '--config',
      config,
    ]));
    let ready = false;
    eachLine(daemon.stderr, (line) => this.heard(line));
    eachLine(daemon.stdout, (line) => (ready ||= line.startsWith('ready')));
    await until(`${this.name} to be ready`, () => {
      if (daemon.exitCode !== null || daemon.signalCode !== null)
        throw new Error(`belay ended on ${this.name}`);
      return ready;
    });
  }

  async powerOff(): Promise<void> {
    await kill(this.#daemon);
    if (!this.#hasDisk) return;
    // A shutdown drops the page cache and the journal's open transaction unwritten.
    await this.run(`xfs_io -x -c shutdown ${quote(this.folder)}; umount ${quote(this.folder)}`);
    await this.#mount();
  }

  /** What `systemctl restart` does. */
  async restartBelay(): Promise<void> {
    const exited = once(this.#daemon!, 'exit');
    this.#daemon!.kill('SIGUSR2');
    await exited;
    await this.startBelay(this.#settings);
  }

  /** Its kernel goes on, and keeps sending what the daemon has queued. */
  freeze(): void {
    this.#daemon?.kill('SIGSTOP');
  }

  thaw(): void {
    this.#daemon?.kill('SIGCONT');
  }

  async destroy(): Promise<void> {
    await kill(this.#daemon);
    await kill(this.#slowDisk);
    await this.namespace.destroy();
  }

  async #mount(): Promise<void> {
    await this.run(`mount -o loop ${quote(`${this.folder}.img`)} ${quote(this.folder)}`);
  }
}
