import { z } from 'zod';
import { DONE } from '../src/block-device.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import { type DataFolder, idSchema } from '../src/folder/data-folder.js';
import type { Clock } from '../src/host/clock.js';
import type { Epoch } from '../src/log/record.js';
import type { Ballot, Proposal, Vote } from './ballot.js';
import {
  epochSchema,
  outranks,
  timeoutSchema,
  type VolumeRecord,
  volumeRecordSchema,
} from './volume-record.js';

const MAX_VOLUMES = 4096;
export const PROMISE_PREFIX = 'promise/';

export const promiseSchema = z.object({
  promised: epochSchema,
  party: idSchema,
  timeoutMs: timeoutSchema,
  record: volumeRecordSchema.optional(),
});
export type StoredPromise = z.infer<typeof promiseSchema>;

/** What a peer says of itself with every vote. */
type Notices = Pick<Vote, 'leaving' | 'emptying' | 'hasFenceCommand' | 'standby'>;

interface Entry {
  stored: StoredPromise;
  /** The lease is `stored.party`'s, unless that has passed it to a transferee. */
  leaseUntilMs: number;
  heir?: string;
  heardOwner: boolean;
  /** No grant is sent before what it rests on is durable. Undefined after a write has failed. */
  promiseSaved: Promise<void> | undefined;
  allSaved: Promise<void> | undefined;
}

/** Keeps promises, leases and volume records for any number of volumes. Each decision is made in one turn. */
export class Voter {
  private notices: Notices = { leaving: false, emptying: false };
  private readonly entries = new Map<string, Entry>();

  constructor(
    private readonly data: DataFolder,
    private readonly clock: Clock,
    /** Every log of the volume, up to the present epoch, is void. */
    private readonly onSettled: (volumeId: string) => void = () => {},
  ) {
    for (const name of data.catalog.keysUnder(PROMISE_PREFIX)) {
      const stored = data.catalog.get(PROMISE_PREFIX + name, promiseSchema)!;
      // It may have answered a heartbeat just before it stopped.
      const leaseUntilMs = clock.nowMs() + stored.timeoutMs;
      this.entries.set(name, {
        stored,
        leaseUntilMs,
        heardOwner: false,
        promiseSaved: undefined,
        allSaved: undefined,
      });
    }
  }

  announce(notices: Partial<Notices>): void {
    this.notices = { ...this.notices, ...notices };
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
    return this.entries.get(name)?.stored.record?.inSync.some(({ id }) => id === this.data.id) === true;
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

  async vote(ballot: Ballot): Promise<Vote> {
    if (ballot.kind === 'peek' || !this.admits(ballot)) return this.view(ballot.name, false);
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

  private admits({ name, volumeId, to, epoch }: Proposal): boolean {
    const known = this.entries.get(name)?.stored;
    if (!known && this.entries.size >= MAX_VOLUMES)
      throw new BelayError('NO_SPACE', `a peer keeps at most ${MAX_VOLUMES} volumes`);
    return (
      to === this.data.id &&
      epoch >= (known?.promised ?? 1) &&
      (known?.record?.volumeId ?? volumeId) === volumeId
    );
  }

  private promise({ name, epoch, party, timeoutMs }: Proposal): Entry {
    const entry = this.entries.get(name);
    const { stored } = entry ?? {};
    if (entry && stored?.promised === epoch && stored.party === party && stored.timeoutMs === timeoutMs)
      return entry;
    // A lease that a node passed to itself only kept the volume for it during its restart.
    const isBack = entry?.heir === party && stored?.party === party;
    const keptUntilMs = isBack ? this.clock.nowMs() + stored.timeoutMs : Infinity;
    const renewed: Entry = {
      stored: { promised: epoch, party, timeoutMs, record: stored?.record },
      leaseUntilMs:
        entry && (entry.heir ?? stored?.party) === party ? Math.min(entry.leaseUntilMs, keptUntilMs) : 0,
      heardOwner: entry?.heardOwner ?? false,
      promiseSaved: undefined,
      allSaved: undefined,
    };
    this.entries.set(name, renewed);
    return renewed;
  }

  private save(name: string, entry: Entry): Promise<void> {
    const saved = this.data.catalog.put(PROMISE_PREFIX + name, entry.stored);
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
      voterId: this.data.id,
      promised: this.promised(name),
      leaseHolder: this.leaseHolder(name),
      heardOwner: entry?.heardOwner ?? false,
      ...this.notices,
      record: entry?.stored.record,
    };
  }
}
