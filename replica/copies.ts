import type { Lease } from '../heartbeat/lease.js';
import type { MemberNode } from '../heartbeat/volume-record.js';
import { messageOf, rethrowBug } from '../src/errors.js';
import type { Clock } from '../src/host/clock.js';
import type { LogReader } from '../src/log/reader.js';
import {
  badBlocks,
  repairFrom,
  type RecordHeader,
  type Sequence,
  unpackHeaders,
  unpackRecords,
  type WholeRecord,
} from '../src/log/record.js';
import type { Sample } from '../src/log/state.js';
import { type Dialer, openRpc } from '../src/net/open-rpc.js';
import { malformed, type Rpc } from '../src/net/rpc.js';
import {
  ATTACH,
  type CopyState,
  DISK_CALL_TIMEOUTS,
  HEADERS,
  MIRROR_SERVICE,
  RECORDS,
} from './mirror-protocol.js';

export type RecordSource = Pick<LogReader, 'readHeaders' | 'readRecords'>;

export interface Copy {
  readonly state: CopyState;
  readonly log: RecordSource;
}

export function remoteLog(rpc: Rpc, timeoutMs: number): RecordSource {
  return {
    async readHeaders(first) {
      const headers = unpackHeaders((await rpc.fetch(HEADERS, { first }, timeoutMs)).body);
      return inOrder(headers, first, (header) => header);
    },
    async readRecords(first, maxBlocks) {
      const records = unpackRecords((await rpc.fetch(RECORDS, { first, maxBlocks }, timeoutMs)).body);
      return inOrder(records, first, ({ header }) => header);
    },
  };
}

function inOrder<T>(items: T[] | undefined, first: Sequence, headerOf: (item: T) => RecordHeader): T[] {
  if (items?.every((item, index) => headerOf(item).sequence === first + index)) return items;
  throw malformed('run of records');
}

/** Logs that are all beginnings of one history, read as one: each record comes from any that has it. */
export class History {
  readonly mark: Sequence;
  readonly tail: Sequence;
  readonly samples: readonly Sample[];

  /** The first copy is read first. */
  constructor(readonly copies: readonly Copy[]) {
    this.mark = Math.max(0, ...copies.map(({ state }) => state.mark));
    this.tail = Math.max(0, ...copies.map(({ state }) => state.tail));
    this.samples = copies.find(({ state }) => state.mark === this.mark)?.state.samples ?? [];
  }

  /** Empty if no copy has the record. */
  headers(first: Sequence): Promise<RecordHeader[]> {
    return this.fromAny(first, (log) => log.readHeaders(first));
  }

  /** With their data unchecked. Empty if no copy has the first. A local copy is read into `buffer`. */
  records(first: Sequence, maxBlocks: number, buffer?: Buffer): Promise<WholeRecord[]> {
    return this.fromAny(first, (log) => log.readRecords(first, maxBlocks, buffer));
  }

  /** Replaces the record's bad blocks with good ones from any copy. */
  async repair(record: WholeRecord): Promise<void> {
    const { sequence } = record.header;
    for (const { log } of this.holdersOf(sequence)) {
      if (badBlocks(record).length === 0) return;
      for (const other of await log.readRecords(sequence, 0)) repairFrom(record, other);
    }
  }

  private holdersOf(sequence: Sequence): Copy[] {
    return this.copies.filter(({ state }) => state.mark < sequence && sequence <= state.tail);
  }

  private async fromAny<T>(first: Sequence, read: (log: RecordSource) => Promise<T[]>): Promise<T[]> {
    for (const { log } of this.holdersOf(first)) {
      const found = await read(log);
      if (found.length > 0) return found;
    }
    return [];
  }
}

export interface Consultation {
  readonly history: History;
  /** How many of the copies are sure of their tails. */
  readonly wholeCount: number;
  /** The in-sync replicas that gave no copy, and why. Empty if all did. */
  readonly absent: string;
  readonly close: () => void;
}

/** The copy of the node that consults. */
export interface OwnCopy {
  readonly id: string;
  log(): RecordSource | undefined;
  /** Given if nobody else can write to the log. Otherwise it is fenced like any other, through the transport. */
  state?(): CopyState | undefined;
}

/** Fences each in-sync replica that answers, so that what it holds is final. `own` is read without the network. */
export async function consult(
  transport: Dialer,
  clock: Clock,
  lease: Lease,
  own?: OwnCopy,
): Promise<Consultation> {
  const connections: Rpc[] = [];
  const copies: Copy[] = [];
  const absent: string[] = [];
  const ask = async (node: MemberNode): Promise<void> => {
    const proposal = lease.proposalTo(node);
    const mine = node.id === own?.id ? own : undefined;
    try {
      let state = mine?.state?.();
      let log: RecordSource | undefined;
      if (!mine?.state) {
        const rpc = await openRpc({ transport, clock }, node.address, MIRROR_SERVICE, proposal.timeoutMs);
        connections.push(rpc);
        state = (await rpc.call(ATTACH, proposal, proposal.timeoutMs)).log;
        log = remoteLog(rpc, DISK_CALL_TIMEOUTS * proposal.timeoutMs);
      }
      const local = mine?.log();
      if (!state) absent.push(`${node.address} (it has no log)`);
      else if (local) copies.unshift({ state, log: local });
      else copies.push({ state, log: log! });
    } catch (error) {
      rethrowBug(error);
      absent.push(`${node.address} (${messageOf(error)})`);
    }
  };
  await Promise.all(lease.record.inSync.map(ask));
  return {
    history: new History(copies),
    wholeCount: copies.filter(({ state }) => !state.suspect).length,
    absent: absent.join(', '),
    close: () => connections.forEach((rpc) => rpc.close()),
  };
}
