import { BelayError } from './errors.js';

export const BLOCK_BYTES = 4096;

export interface DeviceInfo {
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  /** Whether `zero` with `mayPunch` may free space. Without it, zeros are written out. */
  readonly canPunch: boolean;
}

export interface WriteOptions {
  /** Settle only once this write is on stable storage. */
  readonly fua?: boolean;
}

export interface ZeroOptions extends WriteOptions {
  /** The range may be deallocated. It reads as zeros either way. */
  readonly mayPunch?: boolean;
}

export interface Extent {
  readonly lengthBytes: number;
  readonly hole: boolean;
  readonly zero: boolean;
}

/**
 * A disk. Ranges are non-empty, inside the device, and of any alignment and length: the caller checks
 * the range, and the device deals with its own limits. Buffers are lent until the promise settles.
 * Requests in flight together may run in any order. Failures are rejections, with a `BelayError`.
 */
export interface BlockDevice {
  /** Replaced when the device grows. */
  readonly info: DeviceInfo;
  /** Fills all of `target`. */
  read(offset: number, target: Buffer): Promise<void>;
  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void>;
  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void>;
  /** Advisory: afterwards the range holds its old data or zeros. */
  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void>;
  /** Makes every write that has settled durable, or rejects. */
  flush(): Promise<void>;
  /** Consecutive, non-empty extents from `offset`. They may cover less than was asked, never more. */
  extents?(offset: number, lengthBytes: number): Promise<Extent[]>;
  /** A hint that the range will be read. */
  prefetch?(offset: number, lengthBytes: number): Promise<void>;
  /** Finishes what is in flight, then lets go. */
  close(): Promise<void>;
}

/** Returned by requests that finish at once, to spare an allocation. */
export const DONE: Promise<void> = Promise.resolve();

/** The answer of a device that cannot tell. */
export function allData(lengthBytes: number): Extent[] {
  return [{ lengthBytes, hole: false, zero: false }];
}

/** The whole blocks inside a range. There are none unless `start < end`. */
export function wholeBlocksIn(offset: number, lengthBytes: number): { start: number; end: number } {
  return {
    start: Math.ceil(offset / BLOCK_BYTES) * BLOCK_BYTES,
    end: Math.floor((offset + lengthBytes) / BLOCK_BYTES) * BLOCK_BYTES,
  };
}

/** The answer of a read-only device to any change. */
export function refuseWrite(why = 'the volume is served with --read-only'): Promise<never> {
  return Promise.reject(new BelayError('READ_ONLY', why));
}
