import { BLOCK_BYTES } from '../block-device.js';
import { hasCode } from '../errors.js';
import { lengthOf } from '../util/parts.js';
import { SystemFile, ZEROS } from './file.js';
import type { Drive } from './io/drive.js';
import { Fills } from './io/fills.js';
import type { Handle } from './io/handle.js';
import type { Lane } from './io/lane.js';
import type { PageBudget } from './io/page-budget.js';
import { ResidentRegions } from './io/resident.js';

/** A file that keeps to a budget of the page cache, and uses direct I/O beyond it. */
abstract class LargeFile extends SystemFile {
  protected readonly resident: ResidentRegions;
  private readonly direct: Handle;
  private readonly evicter: Handle;

  constructor(handle: Handle, drive: Drive, budget: PageBudget) {
    super(handle, drive);
    this.direct = handle.twin({ isDirect: true });
    this.evicter = handle.twin({ isDirect: false });
    this.resident = new ResidentRegions(budget, drive, this.evicter);
  }

  override truncate(sizeBytes: number): void {
    super.truncate(sizeBytes);
    this.resident.forgetFrom(sizeBytes);
  }

  override close(): void {
    super.close();
    this.direct.close();
    this.evicter.close();
    this.resident.forgetFrom(0);
  }

  protected goesDirect(position: number, lengthBytes: number): boolean {
    const isAligned = position % BLOCK_BYTES === 0 && lengthBytes % BLOCK_BYTES === 0;
    return !this.resident.admit(position, lengthBytes) && isAligned && this.drive.takesDirect !== false;
  }

  protected transferDirect(lane: Lane, position: number, data: Buffer): Promise<void> {
    return this.drive.takesDirect
      ? lane.transfer(this.direct, position, data)
      : this.tryDirect(lane, position, data);
  }

  /** A file system refuses direct I/O when the file is opened, or only when it is used. */
  private async tryDirect(lane: Lane, position: number, data: Buffer): Promise<void> {
    this.handle.retain();
    try {
      await lane.transfer(this.direct, position, data);
      this.drive.takesDirect ??= true;
    } catch (error) {
      if (!hasCode(error, 'EINVAL')) throw error;
      this.drive.takesDirect = false;
      await lane.transfer(this.handle, position, data);
    } finally {
      this.handle.release();
    }
  }
}

/** Which of a folder's segments was written last. */
export interface Appending {
  file?: LogFile;
}

export class LogFile extends LargeFile {
  constructor(
    handle: Handle,
    drive: Drive,
    budget: PageBudget,
    private readonly appending: Appending,
  ) {
    super(handle, drive, budget);
  }

  override read(position: number, target: Buffer): Promise<void> | undefined {
    // A direct read can keep the file locked while it waits, and the next append would wait with it.
    return this.goesDirect(position, target.length) && this.appending.file !== this
      ? this.transferDirect(this.drive.reads, position, target)
      : super.read(position, target);
  }

  override write(position: number, parts: readonly Buffer[]): void {
    super.write(position, parts);
    this.appending.file = this;
    this.resident.written(position, lengthOf(parts));
  }

  protected override async writeZeros(position: number, maxBytes: number): Promise<number> {
    const zeros = ZEROS.subarray(0, Math.min(ZEROS.length, maxBytes));
    if (!this.goesDirect(position, zeros.length)) return super.writeZeros(position, maxBytes);
    await this.transferDirect(this.drive.writes, position, zeros);
    return zeros.length;
  }
}

export class CacheFile extends LargeFile {
  private readonly fills = new Fills(this.drive.fills, (position, data) =>
    this.goesDirect(position, data.length)
      ? this.transferDirect(this.drive.writes, position, data)
      : this.drive.writes.transfer(this.handle, position, data),
  );

  override read(position: number, target: Buffer): Promise<void> | undefined {
    const filled = !this.fills.isEmpty && this.fills.read(position, target);
    if (filled === true) return undefined;
    return filled ? filled.then(() => this.readFile(position, target)) : this.readFile(position, target);
  }

  fill(position: number, parts: readonly Buffer[]): Promise<void> | undefined {
    return this.fills.add(position, parts);
  }

  override async shrink(sizeBytes: number): Promise<void> {
    await this.fills.idle();
    await super.shrink(sizeBytes);
    this.resident.forgetFrom(sizeBytes);
  }

  override async sync(): Promise<void> {
    await this.fills.idle();
    await super.sync();
  }

  private readFile(position: number, target: Buffer): Promise<void> | undefined {
    return this.goesDirect(position, target.length)
      ? this.transferDirect(this.drive.reads, position, target)
      : super.read(position, target);
  }
}
