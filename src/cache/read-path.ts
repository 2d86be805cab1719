import { BLOCK_BYTES, type Extent } from '../block-device.js';
import { BelayError } from '../errors.js';
import type { Position } from '../log/layout.js';
import { type RecordKind } from '../log/record.js';
import { blocksOf } from '../util/chunks.js';
import { allFinished } from '../util/in-parallel.js';
import type { CacheContext } from './context.js';

/** Looking through more for dirty blocks would hold other requests up. */
const MAX_STATUS_BLOCKS = 2 ** 16;

/** Reads whole blocks: the dirty ones from the log, and the rest through the read cache. */
export class ReadPath {
  dirtyHitBytes = 0;
  inFlight = 0;

  constructor(private readonly context: CacheContext) {}

  /** Returns undefined if `target` is filled already. */
  read(block: number, target: Buffer): Promise<void> | undefined {
    const epoch = this.context.replication.leasedEpoch();
    if (epoch === 0) return this.readAgain(block, target, undefined, epoch);
    const pending = this.readRuns(block, target);
    return pending && this.readAgain(block, target, pending, epoch);
  }

  /** The dirty blocks are looked at first: one that is cleaned meanwhile must not take the source's old status. */
  async extents(offset: number, lengthBytes: number): Promise<Extent[]> {
    const { dirty, link, replication } = this.context;
    const { index } = dirty;
    await this.until(() => true);
    const first = Math.floor(offset / BLOCK_BYTES);
    const end = index.isEmpty
      ? offset + lengthBytes
      : Math.min(offset + lengthBytes, (first + MAX_STATUS_BLOCKS) * BLOCK_BYTES);
    const committedEnd = dirty.log.layout.endOf(replication.commitPoint());
    const runs: { end: number; kind: RecordKind | 'clean' }[] = index.isEmpty ? [{ end, kind: 'clean' }] : [];
    for (let block = first; runs.at(-1)?.end !== end; block++) {
      const position = index.find(block);
      const kind = position < 0 ? 'clean' : position < committedEnd ? index.foundKind : 'data';
      if (runs.at(-1)?.kind === kind) runs.pop();
      runs.push({ end: Math.min(end, (block + 1) * BLOCK_BYTES), kind });
    }
    const below = runs.some(({ kind }) => kind === 'clean') ? await link.extents(offset, end - offset) : [];
    await this.until(() => true);
    return overlay(offset, runs, below);
  }

  /** Sees a read through to an end under one lease. */
  private async readAgain(
    block: number,
    target: Buffer,
    pending: Promise<void> | undefined,
    epoch: number,
  ): Promise<void> {
    const { replication } = this.context;
    this.inFlight++;
    try {
      for (;;) {
        await pending;
        if (epoch !== 0 && replication.leasedEpoch() === epoch) return;
        await this.until(() => true);
        epoch = replication.leasedEpoch();
        pending = epoch === 0 ? undefined : this.readRuns(block, target);
      }
    } finally {
      this.inFlight--;
    }
  }

  private readRuns(block: number, target: Buffer): Promise<void> | undefined {
    const { index } = this.context.dirty;
    const count = target.length / BLOCK_BYTES;
    if (count === 1) return this.readRun(block, index.find(block), index.foundKind, target);
    let pending: Promise<void>[] | undefined;
    for (let from = 0, to = 1; from < count; from = to++) {
      const position = index.find(block + from);
      const kind = index.foundKind;
      const stride = position >= 0 && kind === 'data' ? 1 : 0;
      while (
        to < count &&
        index.find(block + to) === position + stride * (to - from) &&
        index.foundKind === kind
      )
        to++;
      const run = this.readRun(block + from, position, kind, blocksOf(target, from, to - from));
      if (run) (pending ??= []).push(run);
    }
    return pending && allFinished(pending);
  }

  private readRun(
    block: number,
    position: Position,
    kind: RecordKind,
    target: Buffer,
  ): Promise<void> | undefined {
    const { dirty, clean, replication } = this.context;
    if (position < 0) return clean.read(block, target);
    // A write that the circle does not hold yet could vanish with this host, after a client had seen it.
    const isCommitted = position < dirty.log.layout.endOf(replication.commitPoint());
    if (kind === 'lost') return Promise.reject(damagedAt(block));
    this.dirtyHitBytes += target.length;
    if (kind !== 'data') target.fill(0);
    let intact: boolean | Promise<boolean>;
    try {
      intact = kind !== 'data' || dirty.read(position, target);
    } catch (error) {
      return Promise.reject(error as Error);
    }
    if (intact === true && isCommitted) return undefined;
    if (typeof intact === 'boolean' || !isCommitted) return this.finishRun(block, position, target, intact);
    // The usual read from the disk. The caller checks the lease again.
    return intact.then((isGood) => (isGood ? undefined : this.finishRun(block, position, target, false)));
  }

  private async finishRun(
    block: number,
    position: Position,
    target: Buffer,
    firstTry: boolean | Promise<boolean>,
  ): Promise<void> {
    const { dirty, replication } = this.context;
    const sequence = dirty.log.layout.sequenceAt(position);
    let intact = await firstTry;
    if (!intact && sequence > dirty.log.mark) await this.context.repair(sequence);
    if (!intact && sequence > dirty.log.mark) intact = await dirty.read(position, target);
    if (intact) return this.until(() => Math.max(replication.commitPoint(), dirty.log.mark) >= sequence);
    if (sequence <= dirty.log.mark) return this.readRuns(block, target);
    throw damagedAt(block);
  }

  /** Waits for the lease too. */
  private until(isMet: () => boolean): Promise<void> {
    const { host, replication, deadline, waiters } = this.context;
    const startMs = host.clock.nowMs();
    return waiters.until(
      () => replication.leasedEpoch() !== 0 && isMet(),
      () => deadline.overdue(startMs, replication.terms.gate === 'through'),
    );
  }
}

function damagedAt(block: number): BelayError {
  return new BelayError(
    'DAMAGED',
    `dirty data near byte ${block * BLOCK_BYTES} is damaged, and no good copy was found`,
  );
}

/** Lays dirty runs over the source's extents, as far as those reach. */
function overlay(
  offset: number,
  runs: { end: number; kind: RecordKind | 'clean' }[],
  below: Extent[],
): Extent[] {
  const extents: Extent[] = [];
  let belowEnd = offset;
  let next = 0;
  for (const { end, kind } of runs) {
    while (offset < end) {
      while (kind === 'clean' && belowEnd <= offset) {
        if (next === below.length) return extents;
        belowEnd += below[next++].lengthBytes;
      }
      const { hole, zero } =
        kind === 'clean'
          ? below[next - 1]
          : { hole: kind === 'hole', zero: kind === 'hole' || kind === 'zero' };
      const lengthBytes = (kind === 'clean' ? Math.min(end, belowEnd) : end) - offset;
      const last = extents.at(-1);
      const merged = last?.hole === hole && last.zero === zero ? extents.pop()!.lengthBytes : 0;
      extents.push({ lengthBytes: merged + lengthBytes, hole, zero });
      offset += lengthBytes;
    }
  }
  return extents;
}
