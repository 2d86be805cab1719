// Ways for a source to be slow, bad, full or read-only. Each returns what ends it.
import { firstFingerprintBlocks } from '../../src/source/fingerprint.js';
import { PAGE_BYTES } from './pages.js';
import type { Defect } from './source-medium.js';
import type { Speed } from './source-speed.js';
import type { Trial } from './trial.js';

export type Repair = () => void;

export function blocksOf({ source }: Trial): number[] {
  return Array.from({ length: Math.ceil(source.sizeBytes / PAGE_BYTES) }, (_, block) => block);
}

/** At their slowest, one request or one flush outlasts every timeout. */
export function drawSpeed(trial: Trial): Speed {
  const { dice } = trial;
  const wholeDiskMs = dice.spread(2000, 100_000);
  return dice.pick<Speed>([
    { blockMs: wholeDiskMs / blocksOf(trial).length },
    { seekMs: dice.spread(100, 8000) },
    { flushMs: dice.spread(1000, 70_000) },
    { flushBlockMs: wholeDiskMs / blocksOf(trial).length },
  ]);
}

/** Every flush outlasts the first limit on silence. */
export function drawLongFlushes({ dice }: Trial): Speed {
  return { flushMs: dice.between(32_000, 70_000) };
}

export function slowDown({ source, world }: Trial, speed: Speed): Repair {
  world.note('source', `is slow: ${JSON.stringify(speed)}`);
  source.queue.speed = speed;
  return () => {
    world.note('source', 'is quick again');
    source.queue.speed = undefined;
  };
}

/** A few blocks, half of which are among those that tell this disk from another. */
export function drawBadBlocks(trial: Trial): number[] {
  const { dice, source } = trial;
  const draw = (): number =>
    dice.pick(dice.chance(0.5) ? firstFingerprintBlocks(source.sizeBytes) : blocksOf(trial));
  return [...new Set(Array.from({ length: dice.pick([1, 1, 2, 3]) }, draw))];
}

export function spoil({ source, world, dice }: Trial, blocks: readonly number[], defect: Defect): Repair {
  world.note('source', `has bad blocks (${defect}): ${blocks.join(', ')}`);
  source.fuaIsFlush = defect === 'flush' && dice.chance(0.5);
  for (const block of blocks) source.medium.badBlocks.set(block, defect);
  return () => {
    world.note('source', `has good blocks again: ${blocks.join(', ')}`);
    for (const block of blocks) source.medium.badBlocks.delete(block);
    source.fuaIsFlush = false;
  };
}

/** As after a snapshot: these blocks need new space, and there is little or none. */
export function fill({ source, world }: Trial, blocks: readonly number[], freeBlocks: number): Repair {
  world.note('source', `has room for ${freeBlocks} of blocks ${blocks.join(', ')}`);
  source.medium.space = { unallocated: new Set(blocks), freeBlocks };
  return () => {
    world.note('source', 'has room again');
    source.medium.space = undefined;
  };
}

export function makeReadOnly({ source, world }: Trial): Repair {
  world.note('source', 'is read-only');
  source.medium.isReadOnly = true;
  return () => {
    world.note('source', 'is writable again');
    source.medium.isReadOnly = false;
  };
}
