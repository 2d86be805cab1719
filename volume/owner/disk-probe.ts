import type { Clock } from '../../src/host/clock.js';
import { type DiskFile, type Folder, isShortage } from '../../src/host/disk.js';

/** The disk counts as hung after this many periods, and this long, in one sync. */
const HUNG_PERIODS = 4;
const MIN_HUNG_MS = 10_000;
export const HUNG_DISK = 'the cache device does not answer';
const PROBE = Buffer.alloc(512);

/** Writes and syncs a small file now and then, so that a dead cache device is noticed on an idle volume too. */
export class DiskProbe {
  private file: DiskFile | undefined;
  private startedMs: number;
  private isRunning = false;

  constructor(
    private readonly folder: Folder,
    private readonly clock: Clock,
    private readonly periodMs: number,
    private readonly failed: (error: unknown) => void,
  ) {
    this.startedMs = clock.nowMs();
  }

  get isHung(): boolean {
    return this.hasWaited(1);
  }

  /** It may soon count as hung. */
  get isSlow(): boolean {
    return this.hasWaited(1 / 2);
  }

  tick(): void {
    if (!this.isRunning && this.clock.nowMs() - this.startedMs >= this.periodMs) void this.run();
  }

  /** The next probe comes a whole period from now. */
  postpone(): void {
    if (!this.isRunning) this.startedMs = this.clock.nowMs();
  }

  close(): void {
    this.file?.close();
  }

  private hasWaited(share: number): boolean {
    const hungMs = Math.max(MIN_HUNG_MS, HUNG_PERIODS * this.periodMs);
    return this.isRunning && this.clock.nowMs() - this.startedMs > share * hungMs;
  }

  private async run(): Promise<void> {
    this.isRunning = true;
    this.startedMs = this.clock.nowMs();
    try {
      this.file ??= this.folder.open('probe');
      this.file.write(0, [PROBE]);
      await this.file.sync();
    } catch (error) {
      if (!isShortage(error)) this.failed(error);
    }
    this.isRunning = false;
  }
}
