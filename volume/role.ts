// A host's role in one volume. Every change of it is an event of this table, and client data never passes through.
//
//   from                                  event        to
//   replica                               campaign     candidate      the owner's heartbeats have stopped
//   candidate                             won          promoting      it has a new epoch, and its lease
//   promoting, flushing                   step         promoting      see promotion/promote.ts
//   promoting                             step         flushing       the replicas' log goes to the source
//   promoting                             confirm      promoting      a circle proposes its in-sync set
//   promoting                             open         owner          the voters have confirmed that
//   candidate, promoting, flushing, owner retry        candidate      the try has failed, or the epoch is over
//   the same                              join         sharing        another host owns the volume
//   the same, once it has served          hand-over    handing-over   the point of no return
//   the same, if it has not               stand-by     replica        the try of a replica or standby is over
//   any but replica                       step-down    candidate      it starts afresh, with no cache
//   any                                   end          ended          later events are ignored
//
// A `belay serve` starts as a candidate, and a `belay replica` as a replica. So does a standby, which steps down and
// stands by again when it has lost the volume.
import type { Lease } from '../heartbeat/lease.js';
import type { Cache } from '../src/cache/cache.js';
import { assert, BelayError } from '../src/errors.js';
import type { Circle } from './owner/circle.js';
import type { Ending } from './owner/report.js';
import type { PromotionStep } from './promotion/promote.js';
import type { Uplink } from './shared/uplink.js';

/** `cache` is there once this process has served from it. Only then may its log go on after a takeover (rule 9). */
export type RoleState = Readonly<
  | { is: 'replica' }
  | { is: 'candidate'; cache?: Cache; waitingFor: string }
  | { is: 'promoting'; cache?: Cache; lease: Lease; step: PromotionStep; circle?: Circle }
  | { is: 'flushing'; lease: Lease }
  | { is: 'owner'; cache: Cache; lease: Lease; circle: Circle }
  | { is: 'handing-over'; cache: Cache; lease?: Lease; circle?: Circle }
  | { is: 'sharing'; uplink: Uplink }
  | { is: 'ended'; cache?: Cache; why: Ending }
>;

export type RoleEvent = Readonly<
  | { is: 'campaign' | 'hand-over' | 'step-down' | 'stand-by' }
  | { is: 'won'; lease: Lease }
  | { is: 'step'; step: PromotionStep }
  | { is: 'confirm'; circle: Circle }
  | { is: 'open'; cache: Cache }
  | { is: 'retry'; waitingFor: string }
  | { is: 'join'; uplink: Uplink }
  | { is: 'end'; why: Ending }
>;

export const NEW_CANDIDATE: RoleState = { is: 'candidate', waitingFor: 'winning an epoch' };

export class Role {
  constructor(
    private current: RoleState,
    private readonly changed: () => void = () => {},
  ) {}

  get state(): RoleState {
    return this.current;
  }

  /** It is on its way to owning the volume or to flushing it, or owns it. */
  get isContending(): boolean {
    return ['candidate', 'promoting', 'flushing', 'owner'].includes(this.current.is);
  }

  get lease(): Lease | undefined {
    return 'lease' in this.current ? this.current.lease : undefined;
  }

  get circle(): Circle | undefined {
    return 'circle' in this.current ? this.current.circle : undefined;
  }

  get cache(): Cache | undefined {
    return 'cache' in this.current ? this.current.cache : undefined;
  }

  get ending(): Ending | undefined {
    return this.current.is === 'ended' ? this.current.why : undefined;
  }

  apply(event: RoleEvent): void {
    const { current: before, lease, circle } = this;
    if (before.is === 'ended') return;
    const after = this.next(event);
    assert(after, `a volume that is ${before.is} takes no event "${event.is}"`);
    this.current = after;
    // No lease, circle or uplink outlives the state that had it.
    const reason = this.ending?.reason ?? new BelayError('CLOSED', 'the epoch is over');
    if (lease !== this.lease) lease?.end(reason);
    if (before.is === 'sharing') before.uplink.giveUp(reason);
    if (circle !== this.circle) circle?.close();
    this.checkInvariants();
    this.changed();
  }

  /** Undefined if the table has no such row. */
  private next(event: RoleEvent): RoleState | undefined {
    const { current: state, cache, lease, circle, isContending } = this;
    const from = (allowed: boolean, next: RoleState): RoleState | undefined => (allowed ? next : undefined);
    const isPromoting = state.is === 'promoting';
    switch (event.is) {
      case 'campaign':
        return from(state.is === 'replica', NEW_CANDIDATE);
      case 'won':
        return from(state.is === 'candidate', {
          is: 'promoting',
          cache,
          lease: event.lease,
          step: 'fencing the replicas',
        });
      case 'step':
        if (event.step === 'flushing') return lease && from(isPromoting && !cache, { is: 'flushing', lease });
        return (
          lease &&
          from(isPromoting || state.is === 'flushing', { is: 'promoting', cache, lease, step: event.step })
        );
      case 'confirm':
        return isPromoting
          ? { ...state, step: 'confirming the in-sync replicas', circle: event.circle }
          : undefined;
      case 'open':
        assert((cache ?? event.cache) === event.cache, 'rule 9: a process that has served keeps its log');
        return lease && circle && from(isPromoting, { is: 'owner', cache: event.cache, lease, circle });
      case 'retry':
        return from(isContending, { is: 'candidate', cache, waitingFor: event.waitingFor });
      case 'join':
        return from(isContending, { is: 'sharing', uplink: event.uplink });
      case 'hand-over':
        return cache && from(isContending, { is: 'handing-over', cache, lease, circle });
      case 'step-down':
        return from(state.is !== 'replica', NEW_CANDIDATE);
      case 'stand-by':
        return from(isContending && !cache, { is: 'replica' });
      case 'end':
        return { is: 'ended', cache, why: event.why };
    }
  }

  private checkInvariants(): void {
    const { current: state, lease, circle, cache } = this;
    assert(!circle || circle.lease === lease, 'rule 5: a circle acts under the lease of its own epoch');
    assert(state.is !== 'owner' || state.circle.isOpen, 'rule 7: an owner has a confirmed in-sync set');
    assert(circle || !cache || cache.leasedEpoch() === 0, 'rule 6: a cache does no I/O between epochs');
  }
}
