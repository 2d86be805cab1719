// Measures and cuts a window's plan, so that a slow source is flushed before it has been sent too much.
import type { SourcePace } from '../source/pace.js';
import type { WindowPlan } from './dirty-index.js';
import type { LoggedRange } from './range-map.js';

/** A hard disk moves 1 MiB in about the time of a seek. */
const BLOCKS_PER_SEEK = 256;

export interface Work {
  readonly requests: number;
  readonly zeroBlocks: number;
}

export const NO_WORK: Work = { requests: 0, zeroBlocks: 0 };

export function addWork(one: Work, other: Work, factor = 1): Work {
  return {
    requests: one.requests + factor * other.requests,
    zeroBlocks: one.zeroBlocks + factor * other.zeroBlocks,
  };
}

export function workOf({ ranges, blocks }: WindowPlan): Work {
  let requests = 0;
  for (let place = 0; place < blocks.length; place++) requests += costAt(blocks, place);
  return { requests, zeroBlocks: ranges.reduce((sum, { count }) => sum + count, 0) };
}

export function exceeds(work: Work, pace: SourcePace): boolean {
  return work.requests > pace.requests.limit || work.zeroBlocks > pace.zeroBlocks.limit;
}

/** Up to `maxBlocks` of the plan's ranges, after the first `skipBlocks`. */
export function rangesPart(plan: WindowPlan, skipBlocks: number, maxBlocks: number): WindowPlan {
  const ranges: LoggedRange[] = [];
  let passed = 0;
  for (const range of plan.ranges) {
    const from = Math.max(0, skipBlocks - passed);
    const to = Math.min(range.count, skipBlocks + maxBlocks - passed);
    if (to > from) ranges.push({ ...range, block: range.block + from, count: to - from });
    passed += range.count;
  }
  return { ...plan, ranges, blocks: [], positions: [] };
}

/** The plan's data after the first `skipBlocks`, as far as `maxRequests` reach. */
export function dataPart(plan: WindowPlan, skipBlocks: number, maxRequests: number): WindowPlan {
  let end = skipBlocks;
  for (let cost = 0; end < plan.blocks.length && cost < maxRequests; end++) cost += costAt(plan.blocks, end);
  const [blocks, positions] = [plan.blocks, plan.positions].map((list) => list.slice(skipBlocks, end));
  return { ...plan, ranges: [], blocks, positions };
}

function costAt(blocks: readonly number[], place: number): number {
  return place > 0 && blocks[place] === blocks[place - 1] + 1 ? 1 / BLOCKS_PER_SEEK : 1;
}
