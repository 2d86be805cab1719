// What write-back does about dirty blocks that fail their checksums.
import { BLOCK_BYTES } from '../block-device.js';
import { BelayError } from '../errors.js';
import type { Position } from '../log/layout.js';
import { type Epoch, MAX_RECORD_EXTENTS, type RecordKind } from '../log/record.js';
import { blocksOf } from '../util/chunks.js';
import { formatBytes } from '../util/units.js';
import type { CacheContext } from './context.js';
import type { WindowPlan } from './dirty-index.js';
import type { DirtyLog } from './dirty-log.js';

const NONE: readonly number[] = [];

export function describeLost(blocks: readonly number[]): string {
  const first = blocks.reduce((least, block) => Math.min(least, block), Infinity) * BLOCK_BYTES;
  return `${formatBytes(blocks.length * BLOCK_BYTES)} of dirty data, from byte ${first} on, is damaged in every copy`;
}

/** Returns the indexes of the blocks that are damaged in every copy. */
export function readOrRepair(
  dirty: DirtyLog,
  position: Position,
  target: Buffer,
): readonly number[] | Promise<readonly number[]> {
  const intact = dirty.read(position, target);
  return intact === true ? NONE : readSlowly(dirty, position, target, intact);
}

async function readSlowly(
  dirty: DirtyLog,
  position: Position,
  target: Buffer,
  firstTry: boolean | Promise<boolean>,
): Promise<number[]> {
  if (await firstTry) return [];
  const sequence = dirty.log.layout.sequenceAt(position);
  const repair = await dirty.repair(sequence);
  const unread = [];
  for (let index = 0; index < target.length / BLOCK_BYTES; index++) {
    if (!(await dirty.read(position + index, blocksOf(target, index)))) unread.push(index);
  }
  if (unread.length > 0 && repair === 'unknown') {
    throw new BelayError(
      'DAMAGED',
      `record ${sequence} is damaged, and a replica that may hold it does not answer`,
    );
  }
  if (unread.length > 0 && repair === 'repaired')
    throw new BelayError('DAMAGED', `record ${sequence} was repaired, and still cannot be read`);
  return unread;
}

/** Moves blocks that have no good copy to the head of the log, so that the mark can pass and reads still fail. */
export function carryLost(context: CacheContext, plan: WindowPlan, unread: number[], epoch: Epoch): void {
  const { dirty, host } = context;
  const earlier = plan.ranges.filter(({ kind }) => kind === 'lost');
  const lost = unread
    .filter((place) => dirty.index.find(plan.blocks[place]) === plan.positions[place])
    .map((place) => plan.blocks[place]);
  if (lost.length > 0) host.logger.error(`${describeLost(lost)}. It reads as EIO until it is overwritten.`);
  const blocks = [...lost, ...earlier.flatMap((range) => dirty.index.stillLost(range))];
  for (let at = 0; at < blocks.length; at += MAX_RECORD_EXTENTS)
    carryToHead(context, epoch, 'lost', blocks.slice(at, at + MAX_RECORD_EXTENTS));
}

/** Logs one record of single blocks, even in a log that is full: the mark cannot move without it. */
export function carryToHead(
  { dirty, replication }: CacheContext,
  epoch: Epoch,
  kind: RecordKind,
  blocks: readonly number[],
  data: readonly Buffer[] = [],
): void {
  if (replication.leasedEpoch() !== epoch) throw new BelayError('NO_LEASE', 'the lease ended');
  const extents = blocks.map((block) => ({ block, count: 1 }));
  if (!dirty.append(epoch, kind, extents, data, true))
    throw new BelayError('NO_SPACE', "the cache's file system is full");
}
