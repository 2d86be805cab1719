/*
 * The owner holds a write-exclusive persistent reservation. A claim takes these steps, and may die after any:
 *
 *   register   from here on, a claim of a lower epoch sees this one and gives up
 *   bury       when it seizes the LUN, leaves a tombstone: a key that bars the other volume's data for good
 *   expel      ends the sessions of former owners, and with them whatever they have queued
 *   preempt    moves the reservation only if the named key still has it, so it cannot rob a newer owner
 *   confirm    reads everything again, and starts over if another claim came between
 */
import { BelayError, hasCode, ignoring, messageOf } from '../src/errors.js';
import type { Claim } from '../src/source/connector.js';
import type { FormerOwners } from './former-owners.js';
import {
  epochOf,
  formatKey,
  isBelayKey,
  isTombstone,
  keyOf,
  tombstoneOf,
  volumeOf,
} from './reservation-key.js';
import { RESERVE_IN, RESERVE_OUT, reserveIn, reserveOut, WRITE_EXCLUSIVE } from './scsi.js';
import type { LogicalUnit } from './unit.js';

const MAX_ATTEMPTS = 8;
/** Targets have room for only so many keys. */
const MAX_TOMBSTONES = 16;

/** The lowest epoch that may still claim, by volume. It outlasts sessions, and a target that forgets. */
export class EpochFloors {
  /** As the last claim left them. */
  tombstones: readonly bigint[] = [];
  /** The volumes of this process that were found discarded. */
  readonly buried = new Set<bigint>();
  private readonly floors = new Map<bigint, number>();

  raiseTo(key: bigint): void {
    if (!this.bars(key)) this.floors.set(volumeOf(key), epochOf(key));
  }

  bars(key: bigint): boolean {
    return epochOf(key) < (this.floors.get(volumeOf(key)) ?? 0);
  }
}

export interface Holder {
  readonly key: bigint;
  readonly type: number;
}

interface Standing {
  readonly holder: Holder | undefined;
  readonly keys: bigint[];
}

export async function readHolder(unit: LogicalUnit): Promise<Holder | undefined> {
  const reply = await unit.ask(reserveIn(RESERVE_IN.reservation));
  return reply.readUInt32BE(4) === 0 ? undefined : { key: reply.readBigUInt64BE(8), type: reply[21] & 0xf };
}

export class Reservation {
  private readonly key: bigint;
  private persists = false;

  constructor(
    private readonly unit: LogicalUnit,
    private readonly claim: Claim,
    private readonly floors: EpochFloors,
    private readonly formerOwners: FormerOwners,
  ) {
    this.key = keyOf(claim);
  }

  /** False if the target has no reservations. */
  async acquire(): Promise<boolean> {
    const standing = await this.readStanding().catch(ignoring('UNSUPPORTED'));
    if (!standing) return false;
    this.judge(standing);
    const capabilities = await this.unit.askIfSupported(reserveIn(RESERVE_IN.capabilities));
    this.persists = ((capabilities?.[2] ?? 0) & 0x01) !== 0;
    try {
      await this.contend(standing);
      return true;
    } catch (error) {
      // A loser's key would only clutter the target. If this fails too, the next claim clears it.
      if (hasCode(error, 'FENCED', 'FOREIGN', 'UNSUPPORTED')) await this.register(0n).catch(() => {});
      if (hasCode(error, 'UNSUPPORTED') && !standing.holder) return false;
      throw error;
    }
  }

  /** Takes a free reservation, changes nothing for its holder, and meets a conflict in any other session. */
  reserve(): Promise<void> {
    return this.unit.run(reserveOut(RESERVE_OUT.reserve, this.key));
  }

  async isHeld(): Promise<boolean> {
    return (await readHolder(this.unit))?.key === this.key;
  }

  /** The key stays registered, which hinders nobody, so that the target still knows the epoch. */
  release(): Promise<void> {
    return this.unit.run(reserveOut(RESERVE_OUT.release, this.key));
  }

  /** Rejects as `acquire` would, and remembers a newer epoch. */
  async judgeAgain(): Promise<void> {
    this.judge(await this.readStanding());
  }

  private async contend(standing: Standing): Promise<void> {
    // A target that has restarted may have forgotten them.
    let tombstones = standing.keys.some(isTombstone) ? [] : this.floors.tombstones;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      await this.register(this.key);
      tombstones = this.tombstonesFor(standing, tombstones);
      await this.bury(tombstones, standing);
      const isTaken = await this.take(standing, tombstones);
      const victims = this.othersIn(standing, tombstones);
      standing = await this.readStanding();
      this.judge(standing);
      if (!isTaken || standing.holder?.key !== this.key) continue;
      // istgt can remove the wrong key, and its list stays muddled until the right one has gone too.
      if (attempt < MAX_ATTEMPTS / 2 && standing.keys.some((key) => victims.has(key))) continue;
      await this.bury(tombstones, standing);
      this.floors.tombstones = tombstones;
      return this.floors.raiseTo(this.key);
    }
    throw new BelayError(
      'UNREACHABLE',
      `${this.unit.name} did not grant its reservation. Its log may say why.`,
    );
  }

  private tombstonesFor({ holder, keys }: Standing, known: readonly bigint[]): bigint[] {
    const wanted = new Set([...keys.filter((key) => isTombstone(key) && !known.includes(key)), ...known]);
    if (holder) wanted.add(tombstoneOf(holder.key));
    // Only a claim with nothing dirty gets this far with a tombstone of its own.
    wanted.delete(tombstoneOf(this.key));
    return [...wanted].slice(-MAX_TOMBSTONES);
  }

  /** It comes before the preemption, so that a claim that dies leaves no volume half discarded. */
  private async bury(tombstones: readonly bigint[], { keys }: Standing): Promise<void> {
    const purpose = 'bar a discarded volume (stop its replicas, and empty their folders)';
    for (const key of tombstones) {
      if (!keys.includes(key))
        await this.formerOwners.actAs(key, purpose, (unit) => this.register(key, unit));
    }
  }

  /** The login has already ended an earlier session with this claim's own key. */
  private othersIn({ keys }: Standing, tombstones: readonly bigint[]): Set<bigint> {
    return new Set(keys.filter((key) => isBelayKey(key) && key !== this.key && !tombstones.includes(key)));
  }

  /** False if another claim came between. */
  private async take(standing: Standing, tombstones: readonly bigint[]): Promise<boolean> {
    const { holder } = standing;
    const others = this.othersIn(standing, tombstones);
    for (const key of others) {
      if (key === holder?.key || volumeOf(key) === volumeOf(this.key)) await this.formerOwners.expel(key);
    }
    try {
      if (holder) await this.displace(holder.key);
      await this.reserveAfterPreempt();
      for (const key of others) {
        if (key === holder?.key) continue;
        await this.preempt(key);
        await this.reserveAfterPreempt();
      }
      return true;
    } catch (error) {
      if (hasCode(error, 'FOREIGN')) return false;
      throw error;
    }
  }

  /** istgt's PREEMPT can remove the caller's registration, and tombstones, along with the victim's. */
  private async reserveAfterPreempt(): Promise<void> {
    if (await this.reserve().then(() => true, ignoring('FOREIGN'))) return;
    await this.register(this.key);
    await this.reserve();
  }

  private async displace(holder: bigint): Promise<void> {
    try {
      await this.evict(holder);
    } catch (error) {
      if (!hasCode(error, 'FOREIGN') || holder === this.key) throw error;
      if ((await readHolder(this.unit))?.key !== holder) throw error;
      // LIO lets no session preempt another of the same initiator name. Like a preemption, a release
      // acts only if that key still has the reservation, so it cannot rob a newer owner either.
      await this.formerOwners.releaseFor(holder);
      await this.reserve();
      await this.evict(holder);
    }
  }

  private async evict(key: bigint): Promise<void> {
    if (await this.unit.runIfSupported(reserveOut(RESERVE_OUT.preemptAndAbort, this.key, key))) return;
    await this.preempt(key);
    await this.formerOwners.waitOut();
  }

  private judge({ holder, keys }: Standing): void {
    const { name } = this.unit;
    const { buried } = this.floors;
    const volume = volumeOf(this.key);
    const own = keys.filter((key) => volumeOf(key) === volume);
    for (const key of own) if (!isTombstone(key)) this.floors.raiseTo(key);
    // A key with no tombstone beside it shows that the volume has come back, with nothing dirty.
    if (own.some(isTombstone)) buried.add(volume);
    else if (own.length > 0) buried.delete(volume);
    if (buried.has(volume) && !this.claim.fresh) {
      throw new BelayError(
        'FOREIGN',
        `${name} was taken from this volume, and its dirty data was given up. Start a new volume, with another --name and --cache, or write the old data over the LUN with \`belay recover --force\`.`,
      );
    }
    if (this.floors.bars(this.key)) {
      throw new BelayError('FENCED', `${name} has passed from epoch ${this.claim.epoch} to a newer owner.`);
    }
    if (!holder) return;
    const reserved = `${name} is reserved with key ${formatKey(holder.key)}`;
    if (!isBelayKey(holder.key) || holder.type !== WRITE_EXCLUSIVE) {
      throw new BelayError(
        'FOREIGN',
        `${reserved}, which is not belay's. Release it on the host that holds it.`,
      );
    }
    if (volumeOf(holder.key) !== volumeOf(this.key) && !this.claim.seize) {
      throw new BelayError(
        'FOREIGN',
        `${reserved} by another belay volume, which may have dirty data. Serve that volume and stop it cleanly, which frees the LUN. If a takeover or \`belay recover\` has flushed its data, or that is gone for good, --discard-dirty takes the LUN from it.`,
      );
    }
  }

  private async readStanding(): Promise<Standing> {
    const holder = await readHolder(this.unit);
    const reply = await this.unit.ask(reserveIn(RESERVE_IN.keys));
    const count = Math.floor(Math.min(reply.readUInt32BE(4), reply.length - 8) / 8);
    const keys = Array.from({ length: count }, (_, index) => reply.readBigUInt64BE(8 + 8 * index));
    return { holder, keys: holder ? [holder.key, ...keys] : keys };
  }

  private async register(key: bigint, unit = this.unit): Promise<void> {
    try {
      if (this.persists && (await unit.runIfSupported(reserveOut(RESERVE_OUT.register, 0n, key, true))))
        return;
    } catch (cause) {
      if (!hasCode(cause, 'IO')) throw cause;
      const hint =
        'LIO needs the folder `pr` under its dbroot (/etc/target or /var/target) to keep reservations in.';
      throw new BelayError('IO', `${messageOf(cause)} ${hint}`, { cause });
    }
    await unit.run(reserveOut(RESERVE_OUT.register, 0n, key));
  }

  private preempt(key: bigint): Promise<void> {
    return this.unit.run(reserveOut(RESERVE_OUT.preempt, this.key, key));
  }
}
