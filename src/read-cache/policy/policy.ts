import type { ChunkTable } from './chunk-table.js';

/** Decides which chunk leaves a full cache. It sees slots, and never the data in them. */
export interface Policy {
  /** `isWritten` is true for data that comes from write-back, and not from a read. */
  admitted(slot: number, isWritten: boolean): void;
  /** `again` is false when only new blocks of the chunk were used, as a scan in small reads does. */
  used(slot: number, again: boolean): void;
  /** The slot to empty next; `removed` follows. Some slot is in use. */
  victim(): number;
  /** The slot's chunk can still be read. */
  removed(slot: number, evicted: boolean): void;
  /** The slots in use, most valuable first. */
  ranking(): Iterable<number>;

  /** For policies that evict in groups: the slot that goes next when this one is evicted, or -1. */
  companion?(slot: number): number;
  /** The blocks [block, end) have been read or written together. */
  together?(block: number, end: number): void;
  /** A client waits for the blocks [block, end), which will be admitted. */
  missed?(block: number, end: number): void;
}

/** The cache's table, as a policy may read it. An array by slot should be touched only as slots are used. */
export type Slots = Readonly<Pick<ChunkTable, 'slotCount' | 'size' | 'chunkAt' | 'find'>>;

export type MakePolicy = (slots: Slots) => Policy;
