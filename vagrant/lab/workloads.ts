import { toError } from '../../src/errors.js';
import type { Guest } from './guest.js';
import { PoweredOff } from './qemu.js';
import { until } from './shell.js';

/** Scripts for the guest. */
export interface Workload {
  /** What it makes, in the plural. */
  readonly items: string;
  /** Each of these two is given a device. */
  readonly format: string;
  readonly fsck: string;
  /** Writes under /mnt, and prints a line for each item once that is durable. */
  readonly write: string;
  /** Prints the same line for each item that it finds under /mnt. */
  readonly list: string;
}

export const EXT4_FILES: Workload = {
  items: 'fsynced files',
  format: 'mkfs.ext4 -q',
  fsck: 'e2fsck -fn',
  write: 'node /opt/guest/write-files.js /mnt',
  list: `cd /mnt; find . -name 'file-*' -printf '%P\\n' | xargs -r md5sum`,
};

export const XFS_FILES: Workload = { ...EXT4_FILES, format: 'mkfs.xfs -q', fsck: 'xfs_repair -n' };

export const SQLITE_ROWS: Workload = {
  ...EXT4_FILES,
  items: 'committed rows of a database that passes integrity_check',
  write: '/opt/guest/write-rows.sh /mnt',
  list: `
    sqlite3 /mnt/lab.db 'PRAGMA integrity_check' | tee /dev/stderr | grep -qx ok
    sqlite3 /mnt/lab.db 'SELECT id, hex(sha3(body)) FROM rows'`,
};

/** A running workload, and the record outside the guest of what it was told is durable. */
export class Writer {
  readonly durable: string[] = [];
  readonly #ended: Promise<void>;
  #failure?: Error;
  #lastMs: number | undefined;
  #longestPauseMs = 0;

  constructor(
    private readonly guest: Guest,
    workload: Workload,
  ) {
    this.#ended = guest
      .run(workload.write, (line) => {
        if (/^(\w{32} {2}file-\d+|\d+\|\w{64})$/.test(line)) this.#note(line);
      })
      .then(
        () => {},
        (error) => {
          if (!(error instanceof PoweredOff)) this.#failure = toError(error);
        },
      );
  }

  /** Waits for `count` more durable items. Throws if the workload has failed. */
  async advance(count = 25): Promise<void> {
    const goal = this.durable.length + count;
    await until(`${count} more writes`, () => {
      if (this.#failure) throw this.#failure;
      return this.durable.length >= goal;
    });
  }

  /** The longest time between two durable items since the last call. */
  takeLongestPause(): string {
    const seconds = (this.#longestPauseMs / 1000).toFixed(1);
    this.#longestPauseMs = 0;
    return `${seconds} s`;
  }

  #note(item: string): void {
    const nowMs = performance.now();
    this.#longestPauseMs = Math.max(this.#longestPauseMs, nowMs - (this.#lastMs ?? nowMs));
    this.#lastMs = nowMs;
    this.durable.push(item);
  }

  async stop(): Promise<void> {
    await this.guest.run('touch /run/lab-stop');
    await this.#ended;
    if (this.#failure) throw this.#failure;
  }
}
