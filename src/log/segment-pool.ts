import { BLOCK_BYTES } from '../block-device.js';
import { BelayError, rethrowBug } from '../errors.js';
import type { LogName } from '../folder/log-name.js';
import { type Folder, isShortage } from '../host/disk.js';
import type { Sequence } from './record.js';
import { Segment } from './segment.js';

/** Left free on the file system, so that a full log can still save the clean mark that empties it. */
const CATALOG_ROOM_BYTES = 2 ** 18;
const MAX_SEGMENT_BLOCKS = 8192;
const MIN_SEGMENTS = 32;
/** So much of a larger log is preallocated ahead of its writers. */
const MAX_SPARE_BLOCKS = 2 ** 19;
/** A log that shares its room keeps an eighth of it preallocated, within these bounds. */
const MIN_RESERVE_SEGMENTS = 2;
const MAX_RESERVE_SEGMENTS = 8;
/** Room is claimed so far ahead of its use, so that no writer waits for the read cache to shrink. */
const HEADROOM_SEGMENTS = 2;

function segmentBlocksFor(capacityBytes: number): number {
  return Math.max(2, Math.min(MAX_SEGMENT_BLOCKS, Math.floor(capacityBytes / BLOCK_BYTES / MIN_SEGMENTS)));
}

/** Space that the log shares with the read cache. */
export interface SharedRoom {
  leaves(logBytes: number): boolean;
  claim(logBytes: number): void;
  noteUse(segments: number): void;
}

/** A log's segment files: one active, some sealed, and some free. Files are reused, for that is quicker. */
export class SegmentPool {
  readonly segmentBlocks: number;
  active: Segment | undefined;
  /** Set if a read cache may use what this log does not. */
  private room: SharedRoom | undefined;
  /** Files from a start with larger segments, and by how many bytes they are larger. */
  private readonly oversized = new Map<Segment, number>();
  private sealed: Segment[] = [];
  private readonly free: Segment[] = [];
  private readonly unsynced = new Set<Segment>();
  private preparing: Segment | undefined;
  /** False where preallocating is not possible, or has failed. */
  private mayPreallocate = true;
  private folderIsSynced = true;
  private isClosed = false;
  private nextNumber = 0;
  private mark: Sequence = 0;

  constructor(
    private readonly folder: Folder,
    private readonly name: LogName,
    /** Only `resize` changes it. */
    public capacityBytes: number,
  ) {
    this.segmentBlocks = segmentBlocksFor(capacityBytes);
  }

  get segmentBytes(): number {
    return this.segmentBlocks * BLOCK_BYTES;
  }

  get usedSegments(): number {
    return this.sealed.length + (this.active ? 1 : 0);
  }

  get reserveSegments(): number {
    return Math.max(MIN_RESERVE_SEGMENTS, Math.min(MAX_RESERVE_SEGMENTS, this.maxSegments >> 3));
  }

  get isClean(): boolean {
    return this.sealed.length === 0 && (this.active?.lastSequence ?? 0) <= this.mark;
  }

  /** The room that its files take, or are about to. */
  get claimedBytes(): number {
    return this.bytesFor(this.fileCount);
  }

  /** The room that it claims with so many files. */
  bytesFor(segments: number): number {
    let bytes = (segments + HEADROOM_SEGMENTS) * this.segmentBytes;
    for (const [segment, extraBytes] of this.oversized) {
      if (segment.isRemoved) this.oversized.delete(segment);
      else bytes += extraBytes;
    }
    return Math.min(bytes, this.capacityBytes);
  }

  resize(capacityBytes: number): void {
    this.capacityBytes = capacityBytes;
  }

  /** Takes the files that recovery found. */
  adopt(segments: readonly Segment[]): void {
    for (const segment of segments) this.nextNumber = Math.max(this.nextNumber, segment.number + 1);
    for (const segment of segments) {
      const extraBytes = segment.file.sizeBytes() - this.segmentBytes;
      if (extraBytes > 0) this.oversized.set(segment, extraBytes);
    }
    this.sealed.push(...segments);
  }

  discard(segment: Segment): void {
    this.sealed.splice(this.sealed.indexOf(segment), 1);
    segment.remove();
  }

  /** Goes on writing in a recovered segment. */
  reopen(segment: Segment): void {
    this.sealed = this.sealed.filter((other) => other !== segment);
    this.active = segment;
  }

  shareRoom(room: SharedRoom): void {
    this.room = room;
  }

  /** Makes `active` a segment with room for the blocks. `beyondCapacity` needs only room on the file system. */
  makeRoom(blocks: number, beyondCapacity: boolean): boolean {
    const { active } = this;
    if (active && (active.usedBlocks === 0 || active.usedBlocks + blocks <= this.segmentBlocks)) return true;
    this.sealActive();
    this.active =
      this.free.pop() ??
      (beyondCapacity || this.sealed.length < this.maxSegments ? this.create() : undefined);
    this.room?.noteUse(this.usedSegments);
    return this.active !== undefined;
  }

  /** A segment of its own, for records that are out of order. */
  create(): Segment | undefined {
    this.room?.claim(this.bytesFor(this.fileCount + 1));
    if (this.folder.freeBytes() < this.segmentBytes + CATALOG_ROOM_BYTES) {
      // Something else has filled the file system, and dirty data comes first.
      this.room?.noteUse(this.maxSegments);
      this.room?.claim(this.capacityBytes);
      return undefined;
    }
    try {
      this.folderIsSynced = false;
      return new Segment(this.folder, this.name, this.nextNumber++);
    } catch (error) {
      if (isShortage(error)) return undefined;
      throw error;
    }
  }

  get isPreallocating(): boolean {
    return this.preparing !== undefined;
  }

  /** Adds free segments, one at a time, while `isCalm`: a busy log had better grow by its own writes. */
  async preallocate(isCalm: () => boolean): Promise<void> {
    const isShort = (): boolean =>
      this.all().length < this.maxSegments &&
      this.free.length * this.segmentBlocks < MAX_SPARE_BLOCKS &&
      (this.free.length < this.reserveSegments ||
        (this.room?.leaves(this.bytesFor(this.fileCount + 1)) ?? true));
    while (this.mayPreallocate && !this.preparing && isShort() && isCalm()) {
      try {
        this.preparing = this.create();
        if (!this.preparing) return;
        this.mayPreallocate = this.preparing.file.preallocate !== undefined;
        await this.preparing.preallocate(this.segmentBlocks, () => !this.isClosed);
        this.free.unshift(this.preparing);
      } catch (error) {
        rethrowBug(error);
        if (this.preparing) this.tryToRemove(this.preparing);
        this.preparing = undefined;
        if (!isShortage(error)) this.mayPreallocate = false;
        return;
      }
      this.preparing = undefined;
    }
  }

  /** Gives a free segment's room up. False if there is none. */
  removeSpare(): boolean {
    const spare = this.free.shift();
    if (spare) this.tryToRemove(spare);
    return spare !== undefined;
  }

  close(): void {
    this.isClosed = true;
    this.mayPreallocate = false;
    for (const segment of this.all()) segment.file.close();
    this.preparing?.file.close();
  }

  sealActive(): void {
    if (!this.active) return;
    this.active.seal();
    this.sealed.push(this.active);
    this.active = undefined;
    this.release(this.mark);
  }

  written(segment: Segment): void {
    this.unsynced.add(segment);
  }

  /** The mark must be durable first: replay starts after it, and these segments are about to be reused. */
  release(mark: Sequence): void {
    this.mark = mark;
    const clean = this.sealed.filter((segment) => segment.lastSequence <= mark);
    this.sealed = this.sealed.filter((segment) => segment.lastSequence > mark);
    for (const segment of clean) {
      // The last one freed is used first, while its pages are in memory; one that would not grow, last.
      if (segment.usedBlocks > 0) this.free.push(segment);
      else this.free.unshift(segment);
      segment.empty();
    }
    while (this.free.length > 0 && this.all().length > this.maxSegments) this.removeSpare();
  }

  /** Makes all that was written before the call durable. */
  async sync(): Promise<void> {
    const segments = [...this.unsynced];
    const { folderIsSynced } = this;
    this.unsynced.clear();
    this.folderIsSynced = true;
    for (const segment of segments) {
      if (!segment.isRemoved) await segment.file.sync();
      if (this.isClosed) throw new BelayError('CLOSED', 'the log is closed');
    }
    if (!folderIsSynced) await this.folder.sync();
  }

  all(): Segment[] {
    return [...this.sealed, ...this.free, ...(this.active ? [this.active] : [])];
  }

  /** What is left of the file goes at the next start. */
  private tryToRemove(segment: Segment): void {
    this.unsynced.delete(segment);
    try {
      if (!this.isClosed) segment.remove();
    } catch (error) {
      rethrowBug(error);
    }
  }

  private get fileCount(): number {
    return this.usedSegments + this.free.length + (this.preparing ? 1 : 0);
  }

  private get maxSegments(): number {
    return Math.max(2, Math.floor(this.capacityBytes / BLOCK_BYTES / this.segmentBlocks));
  }
}
