// Works out, from the faults alone, which writes the promises still cover when a volume changes hands.
//
//   a write that was      may be lost only if
//   acknowledged, sync    the owner's copy is out of reach, and as many replicas as `acks` lost power since
//   acknowledged, async   the owner's copy is out of reach, or a takeover began
//   flushed               the operator gave data up; belay may ask for that only if a disk was harmed
//                         while no replica was in sync, or disks of two machines were
//   flushed last          the only copy was damaged
//
// Dropping by force half or more of the voters, after they have taken the volume over, gives data up too.
// The owner's copy is out of reach after its power cut or disk error, or once the operator turns to another host.
import type { VolumeStatus } from '../../src/control/status.js';
import type { History } from './history.js';
import { Violation } from './violation.js';
import type { Machine } from './world.js';

/** How many replicas each acknowledged write is sure to be on. */
export function copiesOf(status: VolumeStatus | undefined): number {
  return status
    ? Math.min(status.acks, status.replicas.filter(({ state }) => state === 'in-sync').length)
    : 0;
}

export class Promises {
  /** Machines whose disks were damaged or replaced. */
  readonly harmed = new Set<Machine>();
  dataWasDamaged = false;
  /** At some time, acknowledged data may have had no copy on a replica. */
  wasEverAlone = false;
  epochsMayRepeat = false;
  private isTakenFromOwner = false;
  private isAsync = false;
  private asyncBefore = 0;
  private readonly replicaOutages: { readonly at: number; readonly copies: number }[] = [];
  private aloneBefore = 0;
  private ownerLeftOneCopy = false;
  private ownerLeftAlone = true;
  private ownCopyIsOutOfReach = false;
  private takeoverEpoch = 0;
  private dataIsGivenUp = false;

  constructor(private readonly history: History) {}

  get mayLoseFlushed(): boolean {
    return this.dataIsGivenUp;
  }

  /** Whether a block may be damaged in every copy. */
  get mayLackGoodCopy(): boolean {
    return this.dataWasDamaged && (this.harmed.size > 1 || this.wasEverAlone || this.isSoleCopyHarmed);
  }

  private get isSoleCopyHarmed(): boolean {
    return this.ownerLeftOneCopy && [...this.harmed].some(({ name }) => name.startsWith('r'));
  }

  /** What it had not synced is left on `acks` replicas. */
  ownerLostPower(status: VolumeStatus | undefined): void {
    this.loseOwnCopy();
    this.ownerLeftOneCopy ||= copiesOf(status) === 1;
  }

  replicate(replication: 'sync' | 'async'): void {
    if (this.isAsync) this.asyncBefore = this.history.tick();
    this.isAsync = replication === 'async';
    this.wasEverAlone ||= this.isAsync;
  }

  /** Writes that began before this may have been acknowledged in async mode. */
  lastAsyncTick(): number {
    return this.isAsync ? this.history.tick() : this.asyncBefore;
  }

  replicaLostPower(ownerStatus: VolumeStatus | undefined): void {
    this.replicaOutages.push({ at: this.history.tick(), copies: copiesOf(ownerStatus) });
    this.wasEverAlone = true;
  }

  /** A process on the owner's folder has ended. */
  ownerEnded(status: VolumeStatus): void {
    this.ownerLeftAlone = copiesOf(status) === 0;
    if (status.acks === 0 || status.unprotected) this.aloneBefore = this.history.tick();
  }

  loseOwnCopy(): void {
    this.ownCopyIsOutOfReach = true;
  }

  takeoverBegan(epoch: number): void {
    this.takeoverEpoch = Math.max(this.takeoverEpoch, epoch);
    this.isTakenFromOwner = true;
  }

  /** The owner has lived through every takeover before this epoch, and goes on with its whole log. */
  ownerResumed(epoch: number): void {
    if (epoch <= this.takeoverEpoch) return;
    this.takeoverEpoch = 0;
    this.isTakenFromOwner = false;
  }

  giveUpData(why: string): void {
    if (this.harmed.size === 0) throw new Violation('needless loss', `no disk was harmed, yet ${why}`);
    if (!this.ownerLeftAlone && !this.mayLackGoodCopy && this.harmed.size < 2)
      throw new Violation(
        'needless loss',
        `a replica was in sync and one disk at most was harmed, yet ${why}`,
      );
    this.dataIsGivenUp = this.epochsMayRepeat = true;
  }

  /** Voters are dropped without a vote. If they alone knew of a takeover, the old log is replayed over it. */
  dropByForce(isQuorum: boolean): void {
    if (!isQuorum || !this.isTakenFromOwner) return;
    this.dataIsGivenUp = this.epochsMayRepeat = true;
  }

  /** A new process serves the volume, or the source alone holds it. */
  handOver(mustLoseNothing = false): void {
    const asyncBefore = this.lastAsyncTick();
    const fragileBefore = this.ownCopyIsOutOfReach
      ? Math.max(asyncBefore, this.aloneBefore, this.unreplicatedBefore())
      : this.takeoverEpoch > 0
        ? asyncBefore
        : 0;
    if (this.ownCopyIsOutOfReach && this.mayLackGoodCopy && this.ownerLeftAlone)
      this.history.doubtLastFlush();
    this.history.handOver(mustLoseNothing ? 0 : fragileBefore, this.dataIsGivenUp);
    this.ownCopyIsOutOfReach = this.dataIsGivenUp = false;
    this.takeoverEpoch = 0;
  }

  /** Writes from before this may have been in the memory of no replicas but those that lost power. */
  private unreplicatedBefore(): number {
    const usesUpCopies = (_: unknown, first: number): boolean =>
      this.replicaOutages.slice(first).reduce((left, { copies }) => Math.min(left, copies) - 1, Infinity) <=
      0;
    return this.replicaOutages.findLast(usesUpCopies)?.at ?? 0;
  }
}
