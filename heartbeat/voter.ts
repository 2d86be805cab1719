import { z } from 'zod';
import { DONE } from '../src/block-device.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import { type DataFolder, idSchema } from '../src/folder/data-folder.js';
import type { Clock } from '../src/host/clock.js';
import type { Epoch } from '../src/log/record.js';
import type { Ballot, Proposal, Vote } from './ballot.js';
import {
  addressSchema,
  allNodes,
  epochSchema,
  outranks,
  timeoutSchema,
  type VolumeRecord,
  volumeRecordSchema,
} from './volume-record.js';
import { idAfter } from './voter-id.js';

const MAX_VOLUMES = 4096;
export const PROMISE_PREFIX = 'promise/';
const SEAT_PREFIX = 'seat/';
/** The id for names that are not known. It is absent until a volume has been forgotten. */
const NEXT_ID_KEY = 'next-id';

/** Stored only where the folder's id and the record do not tell it. */
const seatSchema = z.object({ id: idSchema, address: addressSchema.optional() });

export const promiseSchema = z.object({
  promised: epochSchema,
  party: idSchema,
  timeoutMs: timeoutSchema,
  record: volumeRecordSchema.optional(),
});
export type StoredPromise = z.infer<typeof promiseSchema>;

/** What a peer says of itself with every vote. */
type Notices = Pick<Vote, 'leaving' | 'emptying' | 'hasFenceCommand' | 'standby' | 'machine'>;

interface Entry {
  stored: StoredPromise;
  /** This voter's id for the volume, and the last address that a record gave it. */
  seat: z.infer<typeof seatSchema>;
  /** The number of the last request that was admitted. */
  touched?: number;
  /** The lease is `stored.party`'s, unless that has passed it to a transferee. */
  leaseUntilMs: number;
  heir?: string;
  heardOwner: boolean;
  /** No grant is sent before what it rests on is durable. Undefined after a write has failed. */
  promiseSaved?: Promise<void>;
  allSaved?: Promise<void>;
}

function seatIn(record: VolumeRecord | undefined, seat: Entry['seat']): Entry['seat'] {
  return (record && allNodes(record).find(({ id }) => id === seat.id)) ?? seat;
}

/** Keeps promises, leases and volume records for any number of volumes. Each decision is made in one turn. */
export class Voter {
  private notices: Notices = { leaving: false, emptying: false };
  private readonly entries = new Map<string, Entry>();
  private nextId: string;
  /** The ids that queries have shown for unknown names. They stay good while other names are forgotten. Oldest first. */
  private readonly offers = new Map<string, string>();
  private readonly startedWallMs: number;
  private requests = 0;

  constructor(
    private readonly data: DataFolder,
    private readonly clock: Clock,
    /** Every log of the volume, up to the present epoch, is void. */
    private readonly onSettled: (volumeId: string) => void = () => {},
  ) {
    this.nextId = data.catalog.get(NEXT_ID_KEY, idSchema) ?? data.id;
    this.startedWallMs = clock.wallMs();
    for (const name of data.catalog.keysUnder(PROMISE_PREFIX)) {
      const stored = data.catalog.get(PROMISE_PREFIX + name, promiseSchema)!;
      // It may have answered a heartbeat just before it stopped.
      const leaseUntilMs = clock.nowMs() + stored.timeoutMs;
      this.entries.set(name, {
        stored,
        seat: seatIn(stored.record, data.catalog.get(SEAT_PREFIX + name, seatSchema) ?? { id: data.id }),
        leaseUntilMs,
        heardOwner: false,
      });
    }
  }

  announce(notices: Partial<Notices>): void {
    this.notices = { ...this.notices, ...notices };
  }

  names(): string[] {
    return [...this.entries.keys()];
  }

  idOf(name: string): string {
    return this.entries.get(name)?.seat.id ?? this.offers.get(name) ?? this.nextId;
  }

  addressOf(name: string): string | undefined {
    return this.entries.get(name)?.seat.address;
  }

  isNamedIn(record: VolumeRecord): boolean {
    return allNodes(record).some(({ id }) => id === this.idOf(record.name));
  }

  /** Changes with every request for the name that is admitted, and with a restart. */
  versionOf(name: string): string {
    const entry = this.entries.get(name);
    return entry ? `${this.startedWallMs}/${entry.touched ?? 0}` : '';
  }

  isUntouched(name: string, version: string): boolean {
    return this.versionOf(name) === version && this.leaseHolder(name) === undefined;
  }

  records(): VolumeRecord[] {
    return [...this.entries.values()].flatMap(({ stored }) => stored.record ?? []);
  }

  recordOf(name: string): VolumeRecord | undefined {
    return this.entries.get(name)?.stored.record;
  }

  leaseLeftMs(name: string): number {
    return Math.max(0, (this.entries.get(name)?.leaseUntilMs ?? 0) - this.clock.nowMs());
  }

  promised(name: string): Epoch {
    return this.entries.get(name)?.stored.promised ?? 0;
  }

  isInSync(name: string): boolean {
    return this.entries.get(name)?.stored.record?.inSync.some(({ id }) => id === this.idOf(name)) === true;
  }

  leaseHolder(name: string): string | undefined {
    const entry = this.entries.get(name);
    return entry && entry.leaseUntilMs > this.clock.nowMs() ? (entry.heir ?? entry.stored.party) : undefined;
  }

  /** Whether no other record of the volume has been accepted since this one. */
  stillHolds(record: VolumeRecord): boolean {
    return this.entries.get(record.name)?.stored.record === record;
  }

  /** Only for a record in which this peer is no member. The promise stays. */
  async forget(record: VolumeRecord): Promise<void> {
    if (!this.stillHolds(record)) return;
    const entry = this.entries.get(record.name)!;
    entry.stored = { ...entry.stored, record: undefined };
    await this.save(record.name, entry);
  }

  /** Takes a newer record from someone who only passes it on. */
  async learn(record: VolumeRecord): Promise<void> {
    const entry = this.entries.get(record.name);
    const held = entry?.stored.record;
    if (!entry || held?.volumeId !== record.volumeId || !outranks(record, held)) return;
    entry.stored = { ...entry.stored, record };
    entry.seat = seatIn(record, entry.seat);
    entry.touched = ++this.requests;
    await this.save(record.name, entry);
  }

  /** Gives up the promise, the record and the id that they were kept under, in one write. */
  async erase(name: string): Promise<void> {
    const { catalog } = this.data;
    if (this.idOf(name) === this.nextId) this.nextId = idAfter(this.nextId);
    this.entries.delete(name);
    this.offers.delete(name);
    await Promise.all([
      catalog.put(NEXT_ID_KEY, this.nextId),
      catalog.put(PROMISE_PREFIX + name, undefined),
      catalog.put(SEAT_PREFIX + name, undefined),
    ]);
  }

  /** It refuses `forget`, which is up to whoever keeps the logs. */
  async vote(ballot: Ballot): Promise<Vote> {
    if (ballot.kind === 'peek') return this.answerQuery(ballot.name);
    if (ballot.kind === 'learn' || ballot.kind === 'forget') {
      const isGranted = ballot.kind === 'learn' && this.isUntouched(ballot.record.name, ballot.version);
      if (isGranted) await this.learn(ballot.record);
      return this.view(ballot.name, isGranted);
    }
    if (!this.admits(ballot)) return this.view(ballot.name, false);
    const { name, epoch, party } = ballot;
    if (ballot.kind === 'resign') {
      const entry = this.entries.get(name);
      if (entry?.stored.party === party) {
        entry.heir = ballot.heir;
        entry.leaseUntilMs = ballot.heir ? this.clock.nowMs() + ballot.timeoutMs : 0;
      }
      if (ballot.settled) this.onSettled(ballot.volumeId);
      return this.view(name, true);
    }
    if (ballot.kind === 'prepare') {
      if (epoch === this.promised(name) || (this.leaseHolder(name) ?? party) !== party)
        return this.view(name, false);
      const entry = this.promise(ballot);
      const vote = this.view(name, true);
      await (entry.allSaved ?? this.save(name, entry));
      return vote;
    }
    const entry = this.promise(ballot);
    entry.leaseUntilMs = Math.max(entry.leaseUntilMs, this.clock.nowMs() + ballot.timeoutMs);
    if (ballot.kind === 'accept' && outranks(ballot.record, entry.stored.record)) {
      entry.stored = { ...entry.stored, record: ballot.record };
      entry.seat = seatIn(ballot.record, entry.seat);
      entry.allSaved = undefined;
    }
    entry.heardOwner ||= entry.stored.record?.epoch === epoch;
    await ((ballot.kind === 'accept' ? entry.allSaved : entry.promiseSaved) ?? this.save(name, entry));
    return { ...this.view(name, true), record: undefined };
  }

  /** Refuses all lower epochs from now on, for a node that has won this one. Rejects with FENCED. */
  async fence(proposal: Proposal): Promise<void> {
    if (!this.admits(proposal))
      throw new BelayError('FENCED', 'the replica has a newer epoch, or is not the one expected');
    const entry = this.promise(proposal);
    await (entry.promiseSaved ?? this.save(proposal.name, entry));
  }

  private answerQuery(name: string): Vote {
    const { offers } = this;
    if (!this.entries.has(name)) {
      const id = this.idOf(name);
      offers.delete(name);
      offers.set(name, id);
      if (offers.size > MAX_VOLUMES) offers.delete(offers.keys().next().value!);
    }
    return { ...this.view(name, false), version: this.versionOf(name) };
  }

  private admits({ name, volumeId, to, epoch }: Proposal): boolean {
    const known = this.entries.get(name)?.stored;
    if (!known && this.entries.size >= MAX_VOLUMES)
      throw new BelayError('NO_SPACE', `a peer keeps at most ${MAX_VOLUMES} volumes`);
    return (
      to === this.idOf(name) &&
      epoch >= (known?.promised ?? 1) &&
      (known?.record?.volumeId ?? volumeId) === volumeId
    );
  }

  private promise({ name, epoch, party, timeoutMs }: Proposal): Entry {
    const entry = this.entries.get(name);
    const { stored } = entry ?? {};
    const touched = ++this.requests;
    if (entry) entry.touched = touched;
    if (entry && stored?.promised === epoch && stored.party === party && stored.timeoutMs === timeoutMs)
      return entry;
    // A lease that a node passed to itself only kept the volume for it during its restart.
    const isBack = entry?.heir === party && stored?.party === party;
    const keptUntilMs = isBack ? this.clock.nowMs() + stored.timeoutMs : Infinity;
    const renewed: Entry = {
      stored: { promised: epoch, party, timeoutMs, record: stored?.record },
      seat: entry?.seat ?? { id: this.idOf(name) },
      touched,
      leaseUntilMs:
        entry && (entry.heir ?? stored?.party) === party ? Math.min(entry.leaseUntilMs, keptUntilMs) : 0,
      heardOwner: entry?.heardOwner ?? false,
    };
    this.entries.set(name, renewed);
    return renewed;
  }

  private save(name: string, entry: Entry): Promise<void> {
    const { catalog, id } = this.data;
    const { seat, stored } = entry;
    const isOut = seat.address !== undefined && !(stored.record && this.isNamedIn(stored.record));
    // Changes that are made in one turn are one write.
    if (seat.id !== id || isOut) catalog.put(SEAT_PREFIX + name, seat).catch(rethrowBug);
    const saved = catalog.put(PROMISE_PREFIX + name, stored);
    entry.allSaved = saved;
    entry.promiseSaved ??= saved;
    saved.then(
      () => (entry.promiseSaved = DONE),
      (error) => {
        rethrowBug(error);
        if (entry.allSaved === saved) entry.allSaved = undefined;
        if (entry.promiseSaved === saved) entry.promiseSaved = undefined;
      },
    );
    return saved;
  }

  private view(name: string, granted: boolean): Vote {
    const entry = this.entries.get(name);
    return {
      granted,
      voterId: this.idOf(name),
      promised: this.promised(name),
      leaseHolder: this.leaseHolder(name),
      heardOwner: entry?.heardOwner ?? false,
      ...this.notices,
      record: entry?.stored.record,
    };
  }
}
