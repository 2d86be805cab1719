// `belay forget`. A voter that forgets loses its vote for good (../voter-id.ts), so no order of events lets an old log
// win again. What is left to do here is to see that no write is lost, and that a second try can finish the first.
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import type { Dialer } from '../../src/net/open-rpc.js';
import type { Ballot, Vote, VoterClient } from '../ballot.js';
import { PreVote } from '../election.js';
import type { Etcd } from '../etcd/etcd.js';
import {
  allNodes,
  allVoters,
  ETCD_ADDRESS,
  hasEpochQuorum,
  isEtcd,
  isKeptByOwner,
  isSettled,
  outranks,
  type VolumeRecord,
} from '../volume-record.js';
import { openVoterClient } from './voter-client.js';

const TIMEOUT_MS = 5000;
const RETRY_MS = 100;
/** A voter that has restarted waits out one heartbeat timeout. A lease that lasts longer is in use. */
const LEASE_TIMEOUTS = 2;
const MAX_ASKED_PEERS = 256;

export interface ForgetOptions {
  readonly name: string;
  /** Where to start. One member is enough, for its record names the others. */
  readonly peers: readonly string[];
  /** The fleet's, which is always asked. */
  readonly etcd?: Etcd;
  /** Goes on without a quorum. A peer that holds data still refuses. */
  readonly force?: boolean;
  readonly dialer?: Dialer;
}

export interface ForgetResult {
  /** The addresses that have forgotten it just now. None, if it was forgotten before or never known. */
  readonly forgotten: string[];
  /** Members that did not answer. Each forgets by itself once it reaches a quorum of the voters. */
  readonly absent: string[];
}

/** One volume of the name, and what all who may know of it have said. */
interface Survey {
  readonly record: VolumeRecord | undefined;
  /** By address, each voter once, and the starting points last. */
  readonly keepers: [string, Vote][];
  readonly absent: string[];
  /** No record can be newer than this one. */
  readonly isProven: boolean;
}

/** Resolves once every member that answers has durably forgotten the volume. It is safe to repeat. */
export async function forgetVolume(host: Host, options: ForgetOptions): Promise<ForgetResult> {
  const voterClient = openVoterClient(host, options.dialer ?? host.transport, host.random.id(), options.etcd);
  try {
    return await new Forgetting(host, voterClient, options).run();
  } finally {
    voterClient.close();
  }
}

class Forgetting {
  private readonly starts: string[];
  private readonly forgotten = new Set<string>();
  private readonly absent = new Set<string>();

  constructor(
    private readonly host: Host,
    private readonly voterClient: VoterClient,
    private readonly options: ForgetOptions,
  ) {
    this.starts = [...new Set([...options.peers, ...(options.etcd ? [ETCD_ADDRESS] : [])])];
  }

  async run(): Promise<ForgetResult> {
    const { clock } = this.host;
    for (let sinceMs = clock.nowMs(); ; await sleep(clock, RETRY_MS)) {
      const survey = await this.survey();
      this.check(survey);
      if (await this.carryOut(survey)) {
        // The starting points may keep another volume of the name.
        if (!survey.record) return { forgotten: [...this.forgotten], absent: [...this.absent] };
        sinceMs = clock.nowMs();
      }
      const patienceMs = LEASE_TIMEOUTS * (survey.record?.heartbeatTimeoutMs ?? TIMEOUT_MS) + 2 * RETRY_MS;
      if (clock.nowMs() - sinceMs > patienceMs) {
        throw new BelayError(
          'OWNED',
          `a host is starting or restarting ${this.options.name}. Stop it there, and try again.`,
        );
      }
    }
  }

  private async survey(): Promise<Survey> {
    const { name, force } = this.options;
    const preVote = new PreVote(this.host, this.voterClient, TIMEOUT_MS);
    const { votes, failures } = preVote;
    let record: VolumeRecord | undefined;
    for (let unasked = this.starts; unasked.length > 0 && votes.size + failures.size < MAX_ASKED_PEERS;) {
      const peers = unasked.map((address) => ({ address }));
      await preVote.peek(name, peers);
      const held = [...votes.values()].flatMap((vote) => vote.record ?? []);
      const own = held.filter(({ volumeId }) => volumeId === (record ?? held[0]).volumeId);
      for (const one of own) if (outranks(one, record)) record = one;
      unasked = own.flatMap(addressesIn).filter((address) => !votes.has(address) && !failures.has(address));
    }
    const silent = this.starts.filter((address) => failures.has(address) && !this.absent.has(address));
    if (!record && silent.length > 0 && !force) {
      const absent = preVote.describeAbsent(silent.map((address) => ({ address })));
      throw new BelayError('UNREACHABLE', `${name} may be known to ${absent}. Bring it back, and try again.`);
    }
    const isStart = ([address]: [string, Vote]): number => Number(this.starts.includes(address));
    const keepers = [...votes]
      .filter(([, vote]) => !vote.record || vote.record.volumeId === record?.volumeId)
      .sort((one, other) => isStart(one) - isStart(other))
      .filter(([, { voterId }], at, all) => !all.slice(at + 1).some(([, vote]) => vote.voterId === voterId));
    if (!record) return { record, keepers, absent: silent, isProven: false };
    const away = allNodes(record).filter((node) => !preVote.voteOf(node) && !preVote.hasForgotten(node));
    const isProven = hasEpochQuorum(record, (node) => !away.includes(node));
    if (isSettled(record) && !isProven && !force) {
      const absent = preVote.describeAbsent(allVoters(record).filter((node) => away.includes(node)));
      throw new BelayError(
        'UNREACHABLE',
        `too few voters can say that ${name} is still released. Bring back ${absent} or, if they are gone for good, use --force.`,
      );
    }
    const kept = votes.get(ETCD_ADDRESS)?.record;
    const unsettled = [record, kept].find((one) => one?.volumeId === record.volumeId && !isSettled(one));
    if (unsettled) this.checkIsVoid(preVote, unsettled);
    return {
      record,
      keepers,
      absent: away.map(({ address }) => address),
      isProven: isProven && !isKeptByOwner(record),
    };
  }

  /** For a record that is not settled. It may be a leftover, on a peer that has missed the end of its volume. */
  private checkIsVoid(preVote: PreVote, record: VolumeRecord): void {
    const { name, force } = this.options;
    // Without voters, the peers hear no more of the volume, and whatever they hold is of no use to it.
    if (force && isKeptByOwner(record)) return;
    if (!preVote.showsForgotten(record)) throw notSettled(record);
    if (force || !record.voters.some(isEtcd)) return;
    throw new BelayError(
      'OWNED',
      `etcd knows ${name} no more, but a peer has not heard of its release. If etcd was restored from a snapshot, that ` +
        'peer may hold the only copy: run `belay recover --force` there. If the peer was just away, use --force.',
    );
  }

  /** Comes before the first change, so that a refusal leaves the circle whole. */
  private check({ keepers }: Survey): void {
    const { name } = this.options;
    for (const [address, { version, standby, promised }] of keepers) {
      if (standby) throw new BelayError('OWNED', `${address} is a standby of ${name}. Stop it first.`);
      if (version === undefined && promised > 0) {
        throw new BelayError(
          'UNSUPPORTED',
          `${address} runs a release that cannot forget, so ${name} was left as it is. Upgrade belay there.`,
        );
      }
    }
  }

  /** False if something has changed since the survey, or must change first. */
  private async carryOut({ record, keepers, absent, isProven }: Survey): Promise<boolean> {
    const { name } = this.options;
    if (keepers.some(([, vote]) => vote.leaseHolder !== undefined)) return false;
    // Whoever is left after a crash must be able to show that the volume was settled.
    const behind = keepers.filter(
      ([address, vote]) => address !== ETCD_ADDRESS && vote.record && outranks(record!, vote.record),
    );
    for (const [address, { voterId: to, version }] of behind)
      await this.ask(address, { kind: 'learn', name, to, version: version!, record: record! });
    if (behind.length > 0) return false;
    // One at a time, for only the starting points lead a second try to the others. Those that seem to know
    // nothing are asked too: they may have forgotten in memory alone.
    for (const [address, { voterId: to, version, promised }] of keepers) {
      if (version === undefined) continue;
      const ballot: Ballot = { kind: 'forget', name, to, version, volumeId: record?.volumeId, isProven };
      if (!(await this.ask(address, ballot))) return false;
      if (promised > 0) this.forgotten.add(address);
    }
    for (const address of absent) this.absent.add(address);
    return true;
  }

  private async ask(address: string, ballot: Ballot): Promise<boolean> {
    try {
      return (await this.voterClient.ask(address, ballot, TIMEOUT_MS)).granted;
    } catch (error) {
      rethrowBug(error);
      const cause = messageOf(error).replace(/\.$/, '');
      throw new BelayError(
        error instanceof BelayError ? error.code : 'IO',
        `${address} has not forgotten ${ballot.name}: ${cause}. It is safe to try again.`,
      );
    }
  }
}

function addressesIn(record: VolumeRecord): string[] {
  return [...allNodes(record), ...record.members].map(({ address }) => address);
}

function notSettled(record: VolumeRecord): BelayError {
  const { name, state, replicator } = record;
  const lastResort = isKeptByOwner(record)
    ? 'It has no voters, so its former peers cannot tell: if it has been stopped, use --force.'
    : 'If that host is gone, serve the volume on another, and then stop it.';
  return new BelayError(
    'OWNED',
    state === 'taking-over'
      ? `${name} is being taken over, and has dirty data. Try again once that has finished.`
      : `${name} has not been released by ${replicator?.host}, and may have dirty data. Remove it there and reload, ` +
          `or stop that daemon. ${lastResort}`,
  );
}
