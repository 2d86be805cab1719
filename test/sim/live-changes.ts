// Snapshots and growth. Each begins while clients write, and often meets a fault on its way.
import type { Snapshot } from '../../src/cache/snapshot.js';
import { KIB } from '../../src/util/units.js';
import type { ServeDaemon } from './circle.js';
import type { Fault, FaultName } from './faults.js';
import { SECTOR_BYTES } from './pages.js';
import { writersOf } from './pattern.js';
import { takesRequests } from './scene.js';
import type { Trial } from './trial.js';
import { BLOCK_SECTORS } from './workload.js';

const MEANWHILE: readonly FaultName[] = [
  'killOwner',
  'loseOwner',
  'cutOwnerPower',
  'pauseOwner',
  'isolateOwner',
  'zombie',
  'killPeer',
  'oneWayCut',
  'resetConnections',
  'sourceRestart',
  'sourceStall',
  'sourceBadBlocks',
  'drain',
];

function strikeMeanwhile(trial: Trial, withinMs: number): void {
  const { dice } = trial;
  if (dice.chance(0.5)) trial.followUp(dice.spread(0.5, withinMs), () => trial.inject(dice.pick(MEANWHILE)));
}

/** Cuts, waits for the source to get there, and then looks at the source as a backup would, for some time. */
function holdSnapshot(trial: Trial, owner: ServeDaemon): void {
  const { world, dice, history, audit, workload } = trial;
  const { process } = owner;
  const cutAt = history.tick();
  const snapshot: Snapshot = owner.replicator!.snapshot();
  const copies: number[][] = [];
  let looksLeft = 1 + dice.below(3);
  world.note(process.name, 'cuts a snapshot');

  const look = async (): Promise<void> => {
    // `belay snapshot` is killed once the faults stop, if the source has not got there by then.
    if (!snapshot.isReached()) return trial.operator.isCalm ? snapshot.close() : again(20);
    copies.push(...audit.bothImages());
    if (owner.isReady && !trial.operator.isCalm) workload.burst(owner, dice.below(8));
    if (dice.chance(0.15)) trial.later(10, () => trial.inject('drain'));
    if (dice.chance(0.3)) {
      const data = Buffer.allocUnsafeSlow(snapshot.info.sizeBytes);
      await snapshot.read(0, data);
      copies.push(writersOf(data, 0));
    }
    if (looksLeft-- > 0) return again(dice.spread(20, dice.pick([100, 100, 3000])));
    if (!snapshot.isReached() || !owner.alive || owner !== trial.owner) return snapshot.close();
    audit.expectInstant(copies, cutAt);
    world.reach('a snapshot was held');
    if (history.writes.some(({ startedAt, acknowledged }) => acknowledged && startedAt > cutAt))
      world.reach('a snapshot was held while clients wrote');
    return snapshot.close();
  };
  const giveUp = (error: unknown): Promise<void> => {
    trial.expectOperatingError(error);
    world.reach('a snapshot gave way');
    return snapshot.close();
  };
  const again = (delayMs: number): void => void process.after(delayMs, () => void look().catch(giveUp));
  again(0);
}

function takeSnapshot(trial: Trial): void {
  trial.command('snapshot', async (owner) => {
    const { dice, workload } = trial;
    // Enough for several windows of write-back, so that the next write can replace one that waits for its turn.
    for (let left = dice.pick([0, 4]); left > 0 && takesRequests(owner); left--)
      await workload.change(owner, 'write', 0, 4 * BLOCK_SECTORS);
    if (!takesRequests(owner)) return;
    holdSnapshot(trial, owner);
    void workload.change(owner, 'write', 0, BLOCK_SECTORS);
    workload.burst(owner, 12);
  });
  strikeMeanwhile(trial, 1000);
}

/** The source becomes larger. The owner follows when it is told to, or when it next connects. */
function grow(trial: Trial): void {
  const { world, dice, source, plan, workload } = trial;
  const former = source.sizeBytes / SECTOR_BYTES;
  const step = BLOCK_SECTORS * (Math.ceil(former / BLOCK_SECTORS) + dice.below(6));
  const sectors = Math.min(plan.sectors, dice.chance(0.5) ? step : Infinity);
  world.note('source', `has ${sectors} sectors`);
  source.sizeBytes = sectors * SECTOR_BYTES;
  strikeMeanwhile(trial, 100);
  if (dice.chance(0.15)) return;
  trial.command('grow', async (owner) => {
    await owner.replicator!.grow();
    if (!takesRequests(owner)) return;
    trial.grownSectors = Math.max(trial.grownSectors, sectors);
    trial.expectSize(owner);
    if (sectors === former || workload.sectorsOf(owner) < sectors) return;
    const first = former - dice.below(BLOCK_SECTORS);
    if (!(await workload.change(owner, 'write', first, sectors - first, dice.chance(0.5)))) return;
    world.reach('the new part of a grown disk was written');
    if (dice.chance(0.6))
      trial.followUp(dice.spread(0.1, 300), () => trial.inject(dice.pick(['killOwner', 'loseOwner'])));
  });
}

export const LIVE_CHANGES = {
  snapshot: {
    weight: 12,
    inject: takeSnapshot,
    setting: () => ({ settings: { mode: 'write-back', cacheBytes: 512 * KIB, writebackDelayMs: 30_000 } }),
  },
  grow: { weight: 10, inject: grow },
} satisfies Record<string, Fault>;
