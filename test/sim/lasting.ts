// A source fault that stays, on a circle that is otherwise well. Whatever can still be done must get done:
//
//   slow        a drain or a takeover ends, in a time that follows from the source's speed
//   bad blocks  every other block reaches the source, the bad ones stay readable, and status names one
//   full        the same, for the blocks that need new space
//   read-only   all stays readable
import { hasCode } from '../../src/errors.js';
import type { ServeDaemon } from './circle.js';
import { PAGE_BYTES } from './pages.js';
import { copiesOf } from './promises.js';
import {
  blocksOf,
  drawBadBlocks,
  drawLongFlushes,
  drawSpeed,
  fill,
  makeReadOnly,
  type Repair,
  slowDown,
  spoil,
} from './source-faults.js';
import type { Trial } from './trial.js';
import { RECOVERY_LIMIT_MS, until } from './until.js';
import { Violation } from './violation.js';
import { BLOCK_SECTORS } from './workload.js';

export const LASTING_FAULTS = ['slow', 'unwritable', 'unreadable', 'full', 'read-only'] as const;
export type LastingFault = (typeof LASTING_FAULTS)[number] | 'long flushes';

/** A slow source may be given all of its blocks, and a flush, this many times over. */
const MAX_ROUNDS = 24;

/** The owner must be serving, with nothing dirty and no disk harmed. The fault is over when this returns. */
export async function endure(trial: Trial, owner: ServeDaemon, fault: LastingFault): Promise<void> {
  const run = new LastingRun(trial, owner);
  const repair = run.inject(fault);
  await run.writeSome();
  if (fault === 'read-only') await run.expectReadable();
  else await run.expectProgress();
  repair();
  run.releaseHost?.();
}

class LastingRun {
  releaseHost: Repair | undefined;
  private unwritable: readonly number[] = [];
  private unreadable: readonly number[] = [];
  private readonly written = new Set<number>();
  /** A failed write may still land. With write-through, a read of its blocks waits for that. */
  private readonly inDoubt = new Set<number>();
  private limitMs = RECOVERY_LIMIT_MS;

  constructor(
    private readonly trial: Trial,
    private owner: ServeDaemon,
  ) {}

  inject(fault: LastingFault): Repair {
    const { trial } = this;
    const { dice } = trial;
    if (fault === 'slow' || fault === 'long flushes') {
      const speed = fault === 'slow' ? drawSpeed(trial) : drawLongFlushes(trial);
      const { blockMs = 0, seekMs = 0, flushMs = 0, flushBlockMs = 0 } = speed;
      this.limitMs += MAX_ROUNDS * (blocksOf(trial).length * (blockMs + seekMs + flushBlockMs) + flushMs);
      return slowDown(trial, speed);
    }
    if (fault === 'read-only') {
      this.unwritable = blocksOf(trial);
      return makeReadOnly(trial);
    }
    const blocks = drawBadBlocks(trial);
    if (fault === 'unreadable') {
      this.unreadable = blocks;
      return spoil(trial, blocks, dice.pick(['read', 'pending'] as const));
    }
    this.unwritable = blocks;
    if (fault === 'full') return fill(trial, blocks, 0);
    const defect = dice.pick(['write', 'both', 'flush'] as const);
    if (defect === 'both') this.unreadable = blocks;
    return spoil(trial, blocks, defect);
  }

  /** Whole blocks, so that none needs a read. The unwritable ones come first, and so are in the way of the rest. */
  async writeSome(): Promise<void> {
    const { dice, plan, workload, source } = this.trial;
    const all = blocksOf(this.trial);
    const ranges: [number, number][] = this.unwritable.slice(0, 3).map((block) => [block, 1]);
    // More than a small log holds, where the source takes most of it quickly.
    const mayFillLog = !source.queue.speed && !source.medium.isReadOnly;
    for (let more = 2 + dice.below(mayFillLog && dice.chance(0.3) ? 60 : 4); more > 0; more--)
      ranges.push([dice.pick(all), source.medium.isReadOnly ? 1 : dice.pick([1, 1, 3, 8])]);
    for (const [first, count] of ranges) {
      const blocks = all.slice(first, first + count);
      const sectors = Math.min(count * BLOCK_SECTORS, plan.sectors - first * BLOCK_SECTORS);
      const kind = !source.medium.space && dice.chance(0.15) ? 'zero' : 'write';
      const write = (): Promise<boolean> =>
        workload.change(this.owner, kind, first * BLOCK_SECTORS, sectors, dice.chance(0.3));
      const waitsForSource = this.owner.status()!.mode === 'write-through';
      // The search for a block that ends each session may outlast --io-timeout.
      const mayFail =
        waitsForSource &&
        (source.queue.speed || source.fuaIsFlush || blocks.some((block) => this.unwritable.includes(block)));
      if (await this.step('a write', write)) for (const block of blocks) this.written.add(block);
      else if (mayFail) for (const block of blocks) this.inDoubt.add(block);
      else throw new Violation('held up', `a write of blocks ${first}+${count} failed`);
    }
    await this.step('a flush', () => workload.flush(this.owner));
  }

  async expectReadable(): Promise<void> {
    const { workload, plan } = this.trial;
    for (const block of blocksOf(this.trial)) {
      const isDirty = this.written.has(block) && this.unwritable.includes(block);
      if (this.inDoubt.has(block) || (this.unreadable.includes(block) && !isDirty)) continue;
      const first = block * BLOCK_SECTORS;
      const read = (): Promise<boolean> =>
        workload.read(this.owner, first, Math.min(BLOCK_SECTORS, plan.sectors - first));
      if (!(await this.step('a read', read)))
        throw new Violation('held up', `a read of block ${block} failed`);
    }
  }

  /** By the owner as it is, on a new connection, after its restart, or by a takeover. */
  async expectProgress(): Promise<void> {
    const { trial } = this;
    const { dice, world, source, audit } = trial;
    const mayTakeOver = copiesOf(this.owner.status()) > 0 && !trial.plan.faults.includes('changeCircle');
    const way = dice.pick([
      'serving',
      'reconnected',
      'restarted',
      mayTakeOver ? 'takeover' : 'serving',
    ] as const);
    world.note('fault', `lasts, and the source must be drained: ${way}`);
    if (way === 'takeover') return this.expectTakeover();
    if (way === 'reconnected') source.resetSessions();
    if (way === 'restarted') {
      const former = this.owner;
      former.process.kill();
      await until(trial, 'a start', () => trial.owner !== former && trial.owner!.alive, this.limitMs);
      this.owner = trial.owner!;
    }
    const before = trial.history.tick();
    let isDrained = false;
    const drain = (): void => {
      const again = (error: unknown): void => {
        trial.expectOperatingError(error);
        if (hasCode(error, 'TIMEOUT')) this.owner.process.after(1000, drain);
      };
      trial.drain(this.owner).then(() => (isDrained = true), again);
    };
    this.owner.process.after(0, drain);
    const stuck = this.unwritable.filter((block) => this.written.has(block));
    if (this.unwritable.length === 0) await until(trial, 'a drain', () => isDrained, this.limitMs);
    else {
      await until(trial, 'the write-back of the other blocks', () =>
        audit.isCleanBut(this.unwritable, before),
      );
      const isNamed = (block: number): boolean =>
        new RegExp(`\\b${block * PAGE_BYTES}\\b`).test(this.owner.status()!.problem ?? '');
      if (stuck.length > 0)
        await until(trial, 'the naming of a refused block', () => this.unwritable.some(isNamed));
    }
    if (!source.queue.speed) await this.expectReadable();
    world.reach(source.queue.speed ? 'a slow source was drained' : 'write-back went round a bad block');
  }

  private async expectTakeover(): Promise<void> {
    const { trial, owner } = this;
    const { world, audit, history } = trial;
    // A sole voter that has restarted must hear its owner first.
    await world.runFor(trial.plan.settings.heartbeatTimeoutMs);
    this.releaseHost = trial.operator.hold(owner.machine);
    owner.process.kill();
    const before = history.tick();
    // One that finishes is checked by the trial, and so fails the run if it has left a block out.
    const isDone = (): boolean =>
      trial.sourceStandsAlone || (this.unwritable.length > 0 && audit.isCleanBut(this.unwritable, before));
    await until(trial, 'a takeover', isDone, this.limitMs);
    await world.runFor(trial.dice.spread(1, 10_000));
    world.reach('a takeover met a slow or bad source');
  }

  private async step(what: string, work: () => Promise<boolean>): Promise<boolean> {
    let outcome: boolean | undefined;
    void this.owner.process.call(async () => (outcome = await work()));
    await until(this.trial, what, () => outcome !== undefined, this.limitMs);
    return outcome!;
  }
}
