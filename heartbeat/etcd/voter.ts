// The rules of ../voter.ts, over one key for each volume. etcd only compares and swaps, and its own leases are not
// used: a leader that stalls can renew one that its successor revokes. No clock but the caller's is read.
//
//   held         The node may have a lease. Its heartbeat is a read that finds this, so at rest nothing is written.
//   challenged   Someone doubts that. A heartbeat is granted only if it writes `held` back.
//   none         The node resigned, or a challenge stood for a whole timeout. Another node may prepare.
//
// Every heartbeat that was granted took effect before the challenge did, and so was sent before its wait began.
import { z } from 'zod';
import { BelayError, hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import { idSchema } from '../../src/folder/data-folder.js';
import { sleep } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import type { Ballot, Vote } from '../ballot.js';
import { outranks } from '../volume-record.js';
import { promiseSchema } from '../voter.js';
import { idAfter, isLaterId } from '../voter-id.js';
import { decode, encode, type Etcd, type Stored } from './etcd.js';

export const VOLUMES_FOLDER = 'volumes/';
const ID_KEY = 'id';
const MAX_SWAPS = 8;
const LOOKS_PER_TIMEOUT = 6;

export const entrySchema = promiseSchema.extend({
  /** An etcd that has lost its keys has another id, and so grants nothing that was meant for the old one. */
  voterId: idSchema,
  lease: z.enum(['held', 'challenged', 'none']),
});
export type Entry = z.infer<typeof entrySchema>;

interface Found {
  readonly entry: Entry;
  readonly revision: string;
}

type Proposing = Exclude<Ballot, { kind: 'peek' | 'learn' | 'forget' }>;

/** A volume's entry, and the id that etcd answers under for it. A fleet that has never had a volume has none. */
export async function readVoter(
  etcd: Etcd,
  name: string,
  timeoutMs?: number,
): Promise<{ voterId?: string; found?: Found; idKey?: Stored }> {
  const found = foundIn(await etcd.get(VOLUMES_FOLDER + name, timeoutMs));
  if (found) return { voterId: found.entry.voterId, found };
  // Read second: forgetting moves the id on before it deletes the entry.
  const idKey = await etcd.get(ID_KEY, timeoutMs);
  return { voterId: idKey && idIn(idKey), idKey };
}

function foundIn(stored: Stored | undefined): Found | undefined {
  return stored && { entry: decode(entrySchema, stored), revision: stored.revision };
}

function idIn(idKey: Stored): string {
  return decode(z.object({ id: idSchema }), idKey).id;
}

/** The entry once the ballot is granted: the same object if nothing changes, and undefined if it is refused. */
function granting(entry: Entry | undefined, ballot: Proposing): Entry | undefined {
  const { kind, to: voterId, volumeId, epoch, party } = ballot;
  if (epoch < (entry?.promised ?? 1) || (entry?.record?.volumeId ?? volumeId) !== volumeId) return undefined;
  const isSameNode = entry?.party === party;
  const isPromised = isSameNode && entry.promised === epoch;
  if (kind === 'resign' && isPromised && ballot.heir) return { ...entry, party: ballot.heir, lease: 'held' };
  if (kind === 'resign') return isPromised && entry.lease !== 'none' ? { ...entry, lease: 'none' } : entry;
  const lease = entry?.lease ?? 'none';
  const isRefused =
    kind === 'prepare'
      ? epoch === entry?.promised || (lease !== 'none' && !isSameNode)
      : // An accept may bring a volume, or the result of a recovery, to an etcd that promised it nothing.
        !isPromised && (kind === 'pulse' || epoch === entry?.promised);
  if (isRefused) return undefined;
  // A lease from before a restart may be longer than the present one.
  const timeoutMs = Math.max(ballot.timeoutMs, lease === 'none' ? 0 : entry!.timeoutMs);
  const record = kind === 'accept' && outranks(ballot.record, entry?.record) ? ballot.record : entry?.record;
  if (isPromised && lease === 'held' && record === entry.record && timeoutMs === entry.timeoutMs)
    return entry;
  return { voterId, promised: epoch, party, timeoutMs, record, lease: kind === 'prepare' ? lease : 'held' };
}

function voteOf(voterId: string, entry: Entry | undefined, granted: boolean): Vote {
  return {
    granted,
    voterId,
    promised: entry?.promised ?? 0,
    leaseHolder: entry?.lease === 'none' ? undefined : entry?.party,
    // etcd is never out of touch with its record, as a peer that was stopped may be.
    heardOwner: true,
    leaving: false,
    record: entry?.record,
  };
}

function lossShownBy(
  { to, epoch }: Proposing,
  voterId: string,
  entry: Entry | undefined,
): string | undefined {
  const promised = entry?.promised ?? 0;
  if (to !== voterId) return isLaterId(voterId, to) ? 'it has forgotten the volume' : 'it has lost its keys';
  return promised < epoch
    ? `it has gone back to epoch ${promised}, as if restored from a snapshot`
    : undefined;
}

/** etcd as a voter, for one node. */
export class EtcdVoter {
  private isClosed = false;
  /** The id that the last query showed for an unknown name. It is good for one `accept`, while other names are forgotten. */
  private offer: string | undefined;

  constructor(
    private readonly host: Pick<Host, 'clock' | 'random'>,
    private readonly etcd: Etcd,
    private readonly party: string,
  ) {}

  /** A query at another node's lease takes until that node sends a heartbeat, or for its timeout. */
  async vote(ballot: Ballot, timeoutMs: number): Promise<Vote> {
    try {
      return await this.decide(ballot, timeoutMs);
    } catch (error) {
      rethrowBug(error);
      if (ballot.kind !== 'accept' || hasCode(error, 'TIMEOUT')) throw error;
      // A full etcd can still be read, and that keeps the lease.
      return { ...(await this.decide({ ...ballot, kind: 'pulse' }, timeoutMs)), problem: messageOf(error) };
    }
  }

  close(): void {
    this.isClosed = true;
  }

  private async decide(ballot: Ballot, timeoutMs: number): Promise<Vote> {
    const key = VOLUMES_FOLDER + ballot.name;
    for (let swaps = 0; swaps < MAX_SWAPS; swaps++) {
      this.checkOpen();
      const { voterId, found, idKey } = await readVoter(this.etcd, ballot.name, timeoutMs);
      const { entry, revision } = found ?? {};
      if (voterId === undefined) {
        await this.etcd.swap(ID_KEY, undefined, encode({ id: this.host.random.id() }), timeoutMs);
        continue;
      }
      if (ballot.kind === 'peek') {
        const now = await this.challenge(key, found, timeoutMs);
        if (found && now?.entry.voterId !== voterId) continue;
        this.offer = found ? undefined : voterId;
        return { ...voteOf(voterId, now?.entry, false), version: now?.revision ?? '' };
      }
      if (ballot.kind === 'learn' || ballot.kind === 'forget') {
        const isDue = ballot.kind === 'forget' && ballot.version === (revision ?? '');
        if (!isDue || !found) return voteOf(voterId, entry, isDue);
        if (await this.erase(key, found, timeoutMs)) return voteOf(voterId, undefined, true);
        continue;
      }
      const isOffered =
        !found && ballot.kind === 'accept' && ballot.to === this.offer && isLaterId(voterId, ballot.to);
      const next = ballot.to === voterId || isOffered ? granting(entry, ballot) : undefined;
      if (!next) return { ...voteOf(voterId, entry, false), problem: lossShownBy(ballot, voterId, entry) };
      this.offer = undefined;
      // A first write that comes late must not bring back an id that has been given up.
      if (next === entry || (await this.etcd.swap(key, revision, encode(next), timeoutMs, idKey)))
        return voteOf(next.voterId, next, true);
    }
    throw new BelayError('TIMEOUT', `others keep changing etcd's record of ${ballot.name}`);
  }

  /** Ends another node's lease unless it sends a heartbeat within its timeout. Resolves to the entry as it then is. */
  private async challenge(
    key: string,
    seen: Found | undefined,
    timeoutMs: number,
  ): Promise<Found | undefined> {
    const { clock } = this.host;
    if (!seen || seen.entry.party === this.party) return seen;
    if (seen.entry.lease === 'held') {
      await this.setLease(key, seen, 'challenged', timeoutMs);
      seen = await this.read(key, timeoutMs);
    }
    if (seen?.entry.lease !== 'challenged') return seen;
    const { entry, revision } = seen;
    const endMs = clock.nowMs() + entry.timeoutMs;
    for (;;) {
      await sleep(clock, Math.max(1, Math.min(endMs - clock.nowMs(), timeoutMs / LOOKS_PER_TIMEOUT)));
      if (clock.nowMs() >= endMs) await this.setLease(key, seen, 'none', timeoutMs);
      const found = await this.read(key, timeoutMs);
      if (found?.revision !== revision) return found;
    }
  }

  private async read(key: string, timeoutMs: number): Promise<Found | undefined> {
    this.checkOpen();
    return foundIn(await this.etcd.get(key, timeoutMs));
  }

  private checkOpen(): void {
    if (this.isClosed) throw new BelayError('CLOSED', 'the volume is closed');
  }

  private setLease(key: string, seen: Found, lease: Entry['lease'], timeoutMs: number): Promise<boolean> {
    return this.etcd.swap(key, seen.revision, encode({ ...seen.entry, lease }), timeoutMs);
  }

  private async erase(key: string, { entry, revision }: Found, timeoutMs: number): Promise<boolean> {
    const idKey = await this.etcd.get(ID_KEY, timeoutMs);
    if (!idKey || idIn(idKey) === entry.voterId) {
      const next = encode({ id: idAfter(entry.voterId) });
      if (!(await this.etcd.swap(ID_KEY, idKey?.revision, next, timeoutMs))) return false;
    }
    return this.etcd.swap(key, revision, undefined, timeoutMs);
  }
}
