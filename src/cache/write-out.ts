import { BLOCK_BYTES, type BlockDevice } from '../block-device.js';
import { BelayError } from '../errors.js';
import type { Position } from '../log/layout.js';
import { allFinished } from '../util/in-parallel.js';
import { Slab } from '../util/slab.js';
import { Waiters } from '../util/waiters.js';
import type { WindowPlan } from './dirty-index.js';

const MAX_RUN_BLOCKS = 256;
/** A run's blocks may lie all over the log, and each then waits for the disk. */
const MAX_READS_PER_RUN = 8;
const MAX_BLOCKS_IN_FLIGHT = 2048;
/** Any source may write its zeros out, and reads wait behind them. A hole weighs this much less than data. */
const HOLE_DISCOUNT = 32;
const MAX_ZERO_PIECES_IN_FLIGHT = 4;
export const MAX_WRITES_IN_FLIGHT = 64;

export type WriteOutTarget = Pick<BlockDevice, 'info' | 'write' | 'zero'>;

export interface WriteOutHooks {
  /** Fills `target` from consecutive positions. Returns the indexes of the blocks that it could not. */
  read(position: Position, target: Buffer): readonly number[] | Promise<readonly number[]>;
  /** The blocks at consecutive positions, if they lie in memory, and are intact. It spares a copy. */
  borrow?(position: Position, count: number): Buffer | undefined;
  maxInFlight(this: void): number;
  /** One block at a time, each with FUA. */
  readonly singly: boolean;
  /** Holds the next write back for as long as it likes. */
  pace?(this: void, bytes: number): Promise<void> | undefined;
  /** The plan's blocks from `index` on are on the source, unflushed. */
  written?(index: number, data: Buffer): void;
  /** The same for this share of one range. */
  zeroed?(share: number): void;
}

/**
 * Sends a window's plan to the source, merged and in parallel, with no flush. No two requests overlap, and
 * none is in flight when it settles. Returns the plan's indexes of the blocks that could not be read.
 */
export async function writeOut(
  source: WriteOutTarget,
  plan: WindowPlan,
  hooks: WriteOutHooks,
): Promise<number[]> {
  const { singly: fua } = hooks;
  const flight = new Flight(() => (fua ? 1 : hooks.maxInFlight()));
  const { sizeBytes, canPunch } = source.info;
  const clipped = (block: number, count: number): number => {
    if ((block + count - 1) * BLOCK_BYTES >= sizeBytes) {
      throw new BelayError(
        'FOREIGN',
        `the source has ${sizeBytes} bytes, and dirty data lies beyond. Restore its size.`,
      );
    }
    return Math.min(count * BLOCK_BYTES, sizeBytes - block * BLOCK_BYTES);
  };
  const unread: number[] = [];

  const send = async (first: number, data: Buffer): Promise<void> => {
    const block = plan.blocks[first];
    const inside = data.subarray(0, clipped(block, data.length / BLOCK_BYTES));
    await source.write(block * BLOCK_BYTES, inside, { fua });
    hooks.written?.(first, data);
  };

  const writeRun = async (first: number, count: number): Promise<void> => {
    const isInARow = (at: number): boolean => plan.positions[first + at] === plan.positions[first] + at;
    let inARow = 1;
    while (hooks.borrow && inARow < count && isInARow(inARow)) inARow++;
    const borrowed = inARow === count && hooks.borrow?.(plan.positions[first], count);
    if (borrowed) return send(first, borrowed);
    const slab = Slab.take(count * BLOCK_BYTES);
    await sendRun(first, count, slab.bytes).finally(() => slab.release());
  };

  const sendRun = async (first: number, count: number, buffer: Buffer): Promise<void> => {
    const slice = (from: number, to: number): Buffer =>
      buffer.subarray((from - first) * BLOCK_BYTES, (to - first) * BLOCK_BYTES);
    const end = first + count;
    const holes: number[] = [];
    const reading: Promise<unknown>[] = [];
    try {
      for (let from = first, to = from + 1; from < end; from = to++) {
        while (to < end && plan.positions[to] === plan.positions[to - 1] + 1) to++;
        const start = from;
        const note = (bad: readonly number[]): unknown => holes.push(...bad.map((index) => start + index));
        const result = hooks.read(plan.positions[from], slice(from, to));
        if (result instanceof Promise) reading.push(result.then(note));
        else note(result);
        if (reading.length === MAX_READS_PER_RUN) await allFinished(reading.splice(0));
      }
    } finally {
      if (reading.length > 0) await allFinished(reading);
    }
    holes.sort((a, b) => a - b);
    unread.push(...holes);
    let from = first;
    for (const to of [...holes, end]) {
      if (to > from) await send(from, slice(from, to));
      from = to + 1;
    }
  };

  for (const { block, count, kind } of plan.ranges) {
    if (kind === 'lost') continue;
    const mayPunch = kind === 'hole';
    const discount = mayPunch && canPunch ? HOLE_DISCOUNT : 1;
    for (let done = 0; done < count;) {
      const first = block + done;
      const piece = Math.min(count - done, (discount * MAX_BLOCKS_IN_FLIGHT) / MAX_ZERO_PIECES_IN_FLIGHT);
      done += piece;
      await flight.launch(Math.ceil(piece / discount), async () => {
        await source.zero(first * BLOCK_BYTES, clipped(first, piece), { mayPunch, fua });
        hooks.zeroed?.(piece / count);
      });
    }
  }
  // Data that is newer than a range lies inside it.
  await flight.land();
  for (let first = 0, count = 1; first < plan.blocks.length; first += count, count = 1) {
    while (!fua && count < MAX_RUN_BLOCKS && plan.blocks[first + count] === plan.blocks[first] + count)
      count++;
    const paced = hooks.pace?.(count * BLOCK_BYTES);
    if (paced) await paced;
    await flight.launch(count, writeRun.bind(undefined, first, count));
  }
  await flight.land();
  return unread;
}

/** Requests in flight together. After a failure it starts no more, and rejects once the rest have ended. */
class Flight {
  private requests = 0;
  private blocks = 0;
  private failure: { error: unknown } | undefined;
  private readonly waiters = new Waiters();

  constructor(private readonly maxRequests: () => number) {}

  async launch(blocks: number, request: () => Promise<void>): Promise<void> {
    const hasRoom = (): boolean =>
      this.requests < this.maxRequests() && this.blocks + blocks <= MAX_BLOCKS_IN_FLIGHT;
    if (!hasRoom()) await this.waiters.until(hasRoom);
    if (this.failure) return this.land();
    this.requests++;
    this.blocks += blocks;
    const ended = (): void => {
      this.requests--;
      this.blocks -= blocks;
      this.waiters.check();
    };
    request().then(ended, (error: unknown) => {
      this.failure ??= { error };
      ended();
    });
  }

  async land(): Promise<void> {
    await this.waiters.until(() => this.requests === 0);
    if (this.failure) throw this.failure.error;
  }
}
