import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { type GuestMedia, restoreGuest } from './image.js';
import { Machine, type Name, type Settings, type Site } from './machine.js';
import { DISK_BYTES, Qemu } from './qemu.js';
import { type OnLine, quote, shell } from './shell.js';

/** A Debian VM. Only its disk, /dev/vdb, outlasts a power cut. */
export class Guest extends Machine {
  readonly disk: string;
  #qemu?: Qemu;

  private constructor(
    site: Site,
    name: Name,
    private readonly media: GuestMedia,
  ) {
    super(site, name);
    this.disk = join(site.folder, `${name}.img`);
  }

  static async create(site: Site, name: Name, media: GuestMedia): Promise<Guest> {
    await site.network.addTap(name);
    return new Guest(site, name, media);
  }

  /** With no disk, it gets a new one that holds an empty ext4. */
  async powerOn(): Promise<void> {
    if (!existsSync(this.disk)) await shell(`mke2fs -q -t ext4 ${quote(this.disk)} ${DISK_BYTES / 1024}k`);
    this.#qemu = new Qemu({
      ...this.media,
      disk: this.disk,
      consolePath: join(this.site.folder, `${this.name}-console.log`),
      restore: { tap: this.name, enter: this.site.network.namespace.enter },
    });
    await restoreGuest(this.#qemu, this.media.image);
    await this.run(`
      date --set @${Math.round(Date.now() / 1000)}
      echo ${this.name} >/proc/sys/kernel/hostname
      mount -o ro /dev/vdc /opt
      mkdir -p /usr/local/lib/node_modules
      ln -s /opt/belay-nbd /usr/local/lib/node_modules/
      ln -s /opt/belay /usr/local/bin/`);
    await this.setAddress();
    this.site.note(this.name, 'the guest is up');
  }

  run(script: string, onLine?: OnLine): Promise<string[]> {
    return this.#running.run(script, onLine);
  }

  /** Puts the logs of belay's units on the timeline, for as long as the guest runs. */
  followLogs(): void {
    const follow =
      'journalctl --follow --lines all --output cat --unit belay-store --unit belay-replica --unit belay-serve';
    this.run(follow, (line) => this.heard(line)).catch(() => {});
  }

  async startBelay(settings: Settings = {}): Promise<void> {
    this.followLogs();
    await this.run(`
      mkdir -p /var/lib/belay
      mount /dev/vdb /var/lib/belay
      echo ${quote(this.config(settings))} >/run/belay.toml
      /opt/provision/start.sh ${this.role} /run/belay.toml`);
  }

  async powerOff(): Promise<void> {
    await this.#qemu?.kill();
  }

  async deleteDisk(): Promise<void> {
    await rm(this.disk);
  }

  /** Every request to the disk fails from now on. */
  async breakDisk(): Promise<void> {
    await this.#running.monitor('drive_del disk');
  }

  /** Its disk goes on offering discards, and answers them without doing anything. */
  async ignoreDiscards(): Promise<void> {
    await this.#running.monitor('qemu-io disk "reopen -o discard=ignore"');
  }

  /** Stops the guest's clocks too, so it cannot tell afterwards that time has passed. */
  async freeze(): Promise<void> {
    await this.#running.monitor('stop');
  }

  async thaw(): Promise<void> {
    await this.#running.monitor('cont');
  }

  get #running(): Qemu {
    if (!this.#qemu) throw new Error(`${this.name} was never powered on`);
    return this.#qemu;
  }
}
