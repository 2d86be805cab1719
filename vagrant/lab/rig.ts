import { formatBytes } from '../../src/util/units.js';
import type { Guest } from './guest.js';
import type { HostMachine } from './host-machine.js';
import type { Lab } from './lab.js';
import type { Settings } from './machine.js';
import { quote } from './shell.js';
import { EXT4_FILES, type Workload, Writer } from './workloads.js';

export interface RigOptions {
  readonly workload?: Workload;
  /** The replicator's. */
  readonly settings?: Settings;
  /** Whether storage and the peers lose unsynced writes when they are powered off. */
  readonly volatileDisks?: boolean;
  /** Whether the source has a hard disk's speed. */
  readonly slowSource?: boolean;
}

/** What most scenarios start from: the whole circle, and a client VM that is writing to a mounted /dev/nbd0. */
export class Rig {
  private constructor(
    private readonly lab: Lab,
    private readonly workload: Workload,
    readonly storage: HostMachine,
    readonly peers: readonly HostMachine[],
    readonly client: Guest,
    readonly writer: Writer,
  ) {}

  static async start(
    lab: Lab,
    { workload = EXT4_FILES, settings, volatileDisks, slowSource }: RigOptions = {},
  ): Promise<Rig> {
    const [storage, ...peers] = await Promise.all(
      (['storage', 'peer1', 'peer2'] as const).map(async (name) => {
        const machine = await lab.hostMachine(name);
        if (volatileDisks) await machine.addDisk();
        await machine.startBelay(
          slowSource && name === 'storage' ? { disk: await machine.startSlowDisk() } : {},
        );
        return machine;
      }),
    );
    const client = await lab.guest('client');
    await client.startBelay(settings);
    lab.step(`${workload.format} /dev/nbd0, mount it, and start writing`);
    await client.run(`${workload.format} /dev/nbd0; mount /dev/nbd0 /mnt`);
    const writer = new Writer(client, workload);
    await writer.advance();
    return new Rig(lab, workload, storage, peers, client, writer);
  }

  /** Checks that writing goes on, and that the replicator has data which the source lacks. */
  async writeDirtyData(): Promise<void> {
    await this.writer.advance();
    const { dirtyBytes } = await this.client.volume();
    this.lab.check(dirtyBytes > 0, `writing goes on, and ${formatBytes(dirtyBytes)} is dirty`);
  }

  async drain(): Promise<void> {
    this.lab.step('drain');
    await this.client.drain();
  }

  async destroyClient(): Promise<void> {
    this.lab.step('kill the client VM, and delete its disk');
    await this.client.powerOff();
    await this.client.deleteDisk();
  }

  /** The ending for a client that should have noticed nothing. */
  async expectNoErrors(): Promise<void> {
    await this.writeDirtyData();
    await this.writer.stop();
    await this.expectCleanStop();
  }

  async expectCleanStop(): Promise<void> {
    await this.verifyAndStop();
    await this.expectSourceComplete();
  }

  async verifyAndStop(): Promise<void> {
    // A fresh mount reads everything through belay, not from the page cache.
    await this.client.run('umount /mnt; blockdev --flushbufs /dev/nbd0; mount /dev/nbd0 /mnt');
    this.#expectAll(await this.#findMissing(), '/dev/nbd0');
    const log = await this.client.run('umount /mnt; dmesg');
    const errors = log.filter((line) => /I\/O error|EXT4-fs error|Out of memory/.test(line));
    this.lab.check(errors.length === 0, ['the kernel logged no I/O error', ...errors.slice(0, 5)].join('\n'));
    this.lab.step('systemctl stop belay-serve');
    await this.client.run('systemctl stop belay-serve');
  }

  /** The ending for a circle that should be protecting the client. */
  async expectToSurvivePowerCut(): Promise<void> {
    await this.writeDirtyData();
    await this.destroyClient();
    await this.lab.untilTakenOver(this.peers);
    await this.expectSourceComplete();
  }

  async expectSourceComplete(): Promise<void> {
    this.#expectAll(await this.inspectSource(), 'the source');
  }

  /** Checks a copy of the source in a new guest, with no belay between. Returns the durable items that it lacks. */
  async inspectSource(): Promise<string[]> {
    await this.client.powerOff();
    this.lab.step('give a copy of the source to a new guest');
    await this.storage.run(`cp --sparse=always ${quote(this.storage.sourcePath)} ${quote(this.client.disk)}`);
    await this.client.powerOn();
    // Mounting replays the journal, as after any crash. The check that follows may repair nothing.
    await this.client.run(
      `mount /dev/vdb /mnt; umount /mnt; ${this.workload.fsck} /dev/vdb; mount /dev/vdb /mnt`,
    );
    this.lab.note('ok', `the source passes ${this.workload.fsck}`);
    return this.#findMissing();
  }

  async #findMissing(): Promise<string[]> {
    const found = new Set(await this.client.run(this.workload.list));
    return this.writer.durable.filter((item) => !found.has(item));
  }

  #expectAll(missing: readonly string[], place: string): void {
    const claim = `${place} holds all ${this.writer.durable.length} ${this.workload.items}`;
    this.lab.check(
      missing.length === 0,
      missing.length === 0 ? claim : `${claim}: ${missing.length} are lost`,
    );
  }
}
