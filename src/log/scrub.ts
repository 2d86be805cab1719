import { rethrowBug } from '../errors.js';
import type { Clock } from '../host/clock.js';
import type { LogReader } from './reader.js';
import { badBlocks, type Sequence } from './record.js';

const STEP_BLOCKS = 256;
const STEP_EVERY_MS = 250;
const REST_MS = 10_000;

/** Checks about `STEP_BLOCKS` from `first`. Returns where to go on, and the damaged record that stopped it. */
export async function checkRecords(
  log: LogReader,
  first: Sequence,
): Promise<{ next: Sequence; damaged?: Sequence }> {
  const records = await log.readRecords(first, STEP_BLOCKS);
  const good = records.findIndex((record) => badBlocks(record).length > 0);
  if (good < 0 && records.length > 0) return { next: first + records.length };
  const damaged = first + Math.max(0, good);
  return damaged > log.mark ? { next: damaged + 1, damaged } : { next: log.mark + 1 };
}

/** Reads the dirty records again and again, at 4 MiB/s at most, to find damage while a good copy exists. */
export class Scrubber {
  private next: Sequence = 0;
  private dueMs: number;

  constructor(
    private readonly log: LogReader,
    private readonly clock: Clock,
    private readonly repair: (sequence: Sequence) => Promise<unknown>,
  ) {
    this.dueMs = clock.nowMs() + REST_MS;
  }

  tick(): void {
    if (this.clock.nowMs() < this.dueMs) return;
    this.next = Math.max(this.next, this.log.mark + 1);
    if (this.next > this.log.tail) {
      this.next = 0;
      this.dueMs = this.clock.nowMs() + REST_MS;
      return;
    }
    this.dueMs = Infinity;
    void this.step()
      .catch(rethrowBug)
      .then(() => (this.dueMs = this.clock.nowMs() + STEP_EVERY_MS));
  }

  private async step(): Promise<void> {
    const { next, damaged } = await checkRecords(this.log, this.next);
    this.next = next;
    if (damaged) await this.repair(damaged);
  }
}
