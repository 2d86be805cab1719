import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A way to break a safety rule: one exact piece of a shipped file, and what replaces it. */
export interface Mutant {
  /** Its number, or the feature whose promise it is. */
  readonly rule: number | 'acks' | 'snapshot' | 'grow' | 'forget' | 'store' | 'fleet';
  readonly breach: string;
  readonly file: string;
  readonly from: string;
  readonly to: string;
  /** The simulator's flags for the runs that catch it soonest. */
  readonly flags?: string;
}

export const MUTANTS: readonly Mutant[] = [
  {
    rule: 2,
    breach: 'Write-back does not wait for the replicas to sync',
    file: 'volume/owner/quorum.ts',
    from: "this.reached('durable', this.acks)",
    to: "this.reached('written', this.acks)",
  },
  {
    rule: 2,
    breach: 'With no replica, write-back ignores flush intervals',
    file: 'src/cache/write-back-pass.ts',
    from: 'isOrdered ? dirty.oldestIntervalEnd() : dirty.log.tail',
    to: 'dirty.log.tail',
  },
  {
    rule: 3,
    breach: 'Records count as clean without a source flush',
    file: 'src/cache/write-back-pass.ts',
    from: 'if (work.requests + work.zeroBlocks > 0) {',
    to: 'if (false) {',
  },
  {
    rule: 4,
    breach: 'Space is reused before the clean mark is durable',
    file: 'src/log/log.ts',
    from: 'await this.save({ mark, samples: [...samples],',
    to: 'this.state = ({ ...this.state, mark, samples: [...samples],',
  },
  {
    rule: 4,
    breach: 'The mark passes a record whose successor is not durable',
    file: 'src/cache/write-back-pass.ts',
    from: 'this.untilDurable(layout.sequenceAt(plan.restsOn))',
    to: 'this.untilDurable(last)',
  },
  {
    rule: 5,
    breach: 'Half of the voters can grant an epoch',
    file: 'heartbeat/volume-record.ts',
    from: '.length > Math.floor(set.length / 2)',
    to: '.length >= Math.ceil(set.length / 2)',
    flags: '--focus evenSplit',
  },
  {
    rule: 5,
    breach: 'An unprotected volume passes on without the discard flag',
    file: 'volume/promotion/candidacy.ts',
    from: 'if (this.parts.settings.discardDirty) return;',
    to: 'return;',
    flags: '--focus loseOwner',
  },
  {
    rule: 6,
    breach: "A takeover's lease never runs out",
    file: 'heartbeat/lease.ts',
    from: 'this.options.host.clock.nowMs() < this.leaseUntilMs',
    to: 'this.leaseUntilMs > -Infinity',
    flags: '--focus frozenTakeover',
  },
  {
    rule: 6,
    breach: "An owner's lease never runs out",
    file: 'src/cache/replication.ts',
    from: 'this.clock.nowMs() < leaseUntilMs',
    to: 'leaseUntilMs > -Infinity',
    flags: '--focus staleReader',
  },
  {
    rule: 7,
    breach: 'A replica joins before it holds the dirty data',
    file: 'volume/owner/circle.ts',
    from: 'if (quorum.durable() < upTo || joiners.some((sender) => sender.durable < upTo)) return false;',
    to: '',
    flags: '--focus hastyJoin',
  },
  {
    rule: 7,
    breach: 'A rebooted replica does not say that it may have lost its tail',
    file: 'replica/replica-log.ts',
    from: 'suspect: log.suspect',
    to: 'suspect: false',
    flags: '--focus rebootedCopy',
  },
  {
    rule: 8,
    breach: 'A takeover reads one replica where it needs more',
    file: 'heartbeat/volume-record.ts',
    from: 'inSync.length - acks + 1',
    to: '1',
    flags: '--focus laggingCopy',
  },
  {
    rule: 8,
    breach: 'A takeover flushes its own copy, not the newest',
    file: 'replica/copies.ts',
    from: 'Math.max(0, ...copies.map(({ state }) => state.tail))',
    to: 'copies.at(0)?.state.tail ?? 0',
    flags: '--focus laggingCopy',
  },
  {
    rule: 9,
    breach: 'A replicator replays its log after a finished takeover',
    file: 'volume/promotion/promote.ts',
    from: 'if (!isSettled(record)) {',
    to: 'if (!isSettled(record) || (isMine && owner?.folder.isDirty)) {',
    flags: '--focus killOwner',
  },
  {
    rule: 9,
    breach: 'A paused replicator goes on although another has owned the volume',
    file: 'volume/promotion/candidacy.ts',
    from: 'if (hasServed && !isMine) {',
    to: 'if (false) {',
    flags: '--focus zombie',
  },
  {
    rule: 8,
    breach: 'A standby is promoted from its own copy, not the newest',
    file: 'volume/promotion/promote.ts',
    from: 'const replicas = await consult(parts.dialer, host.clock, lease, own);',
    to: `const replicas = await consult(parts.dialer, host.clock, lease, own);
      if (owner?.folder.isCopy && owner.folder.log) Object.assign(replicas.history, { tail: owner.folder.log.tail });`,
    flags: '--standby --focus laggingCopy',
  },
  {
    rule: 9,
    breach: "A standby's read cache keeps blocks that were written since",
    file: 'volume/standby/standby-cache.ts',
    from: 'appended: (header) => this.invalidate(header),',
    to: 'appended: () => {},',
    flags: '--standby',
  },
  {
    rule: 11,
    breach: 'A timeout does not make the next try wait longer',
    file: 'src/source/pace.ts',
    from: 'this.learnedSilenceMs = 2 * this.maxSilenceMs();',
    to: 'this.learnedSilenceMs = 0;',
    flags: '--focus longFlushes',
  },
  {
    rule: 1,
    breach: 'A promise is not saved',
    file: 'heartbeat/voter.ts',
    from: 'await (entry.allSaved ?? this.save(name, entry));',
    to: '',
    flags: '--focus frozenCandidate',
  },
  {
    rule: 6,
    breach: 'A restarted voter forgets its lease',
    file: 'heartbeat/voter.ts',
    from: 'const leaseUntilMs = clock.nowMs() + stored.timeoutMs;',
    to: 'const leaseUntilMs = 0;',
    flags: '--focus staleReader',
  },
  {
    rule: 6,
    breach: 'The lease ends late',
    file: 'heartbeat/lease.ts',
    from: '(1 - LEASE_MARGIN)',
    to: '(1 + LEASE_MARGIN)',
    flags: '--focus staleReader',
  },
  {
    rule: 7,
    breach: 'A replica with a divergent log passes as a prefix',
    file: 'volume/owner/sender.ts',
    from: 'log.layout.epochOf(tail) === tailEpoch',
    to: 'tail <= log.tail',
    flags: '--focus divergentLog',
  },
  {
    rule: 8,
    breach: 'A takeover skips the checksum of data that it need not copy',
    file: 'volume/promotion/flush.ts',
    from: 'this.index.matches(position, data) ? data : undefined',
    to: 'data',
    flags: '--focus damagedCopy',
  },
  {
    rule: 9,
    breach: "A former owner's log is not rewound when it returns as a standby",
    file: 'volume/owner/sender.ts',
    from: 'await this.rewind(rpc, theirs)',
    to: 'theirs.tail <= cache.log.tail ? tail : 0',
    flags: '--standby --focus divergentLog',
  },
  {
    rule: 9,
    breach: 'A former owner serves its old log',
    file: 'volume/folder/cache-folder.ts',
    from: 'record.volumeId && this.isLastReplicator(record)',
    to: 'record.volumeId && this.hasServed',
    flags: '--standby --focus divergentLog',
  },
  {
    rule: 'acks',
    breach: 'A write waits for one replica too few',
    file: 'volume/owner/quorum.ts',
    from: 'Math.max(acks, this.acks)',
    to: 'Math.max(acks, this.acks - 1)',
    flags: '--focus silentCopies',
  },
  {
    rule: 'acks',
    breach: '--hot-acks is ignored',
    file: 'volume/owner/quorum.ts',
    from: 'Math.max(acks, this.acks)',
    to: 'this.acks',
    flags: '--focus silentCopies',
  },
  {
    rule: 'acks',
    breach: 'The replicas may trail by three times --max-lag',
    file: 'volume/owner/circle.ts',
    from: 'Math.floor(maxLagBytes / BLOCK_BYTES)',
    to: 'Math.floor((3 * maxLagBytes) / BLOCK_BYTES)',
    flags: '--focus silentCopies',
  },
  {
    rule: 'snapshot',
    breach: 'A write after the cut stands in for one before it',
    file: 'src/cache/write-back-pass.ts',
    from: 'Math.min(end, this.owner.cut() ?? end)',
    to: 'end',
    flags: '--focus snapshot',
  },
  {
    rule: 'snapshot',
    breach: 'A snapshot that gave way reports success',
    file: 'src/cache/snapshot.ts',
    from: 'if (!this.holds()) throw this.failure!;\n    return this.context',
    to: 'return this.context',
    flags: '--focus snapshot',
  },
  {
    rule: 'grow',
    breach: 'Growth is reported before a new connection has shown the size',
    file: 'volume/replicator.ts',
    from: 'await cache.renewSource();',
    to: '',
    flags: '--focus grow',
  },
  {
    rule: 'forget',
    breach: 'A voter that has forgotten a volume votes for its old record again',
    file: 'heartbeat/voter.ts',
    from: 'this.nextId = idAfter(this.nextId);',
    to: ';',
    flags: '--focus staleCache',
  },
  {
    rule: 'forget',
    breach: 'A volume is forgotten before it is settled',
    file: 'heartbeat/client/forget.ts',
    from: 'throw notSettled(',
    to: 'void notSettled(',
    flags: '--focus staleCache',
  },
  {
    rule: 'store',
    breach: 'The store lets a former owner write on',
    file: 'store/gate.ts',
    from: 'if (pass.terms.claimed) pass.end(fenced);',
    to: 'if (pass.terms.claimed) pass.terms.mayWrite = () => true;',
    flags: '--store --focus lateWrite',
  },
  {
    rule: 'store',
    breach: 'The store answers a flush without flushing its disk',
    file: 'store/pass.ts',
    from: 'this.disk.flush()',
    to: 'Promise.resolve()',
    flags: '--store',
  },
  {
    rule: 'store',
    breach: 'The NBD client takes a failed request for done',
    file: 'nbd/pipeline.ts',
    from: 'if (errno === 0) request.resolve',
    to: 'if (true) request.resolve',
    flags: '--store --focus sourceBadBlocks',
  },
  {
    rule: 'fleet',
    breach: 'A lease in etcd is not waited out',
    file: 'heartbeat/etcd/voter.ts',
    from: 'const endMs = clock.nowMs() + entry.timeoutMs;',
    to: 'const endMs = clock.nowMs();',
    flags: '--fleet --focus staleReader',
  },
];

/** The file's text with the rule broken. Throws unless the piece is there exactly once. */
export function mutatedText({ file, from, to, breach }: Mutant, root: string): string {
  const pieces = readFileSync(join(root, file), 'utf8').split(from);
  if (pieces.length !== 2)
    throw new Error(
      `"${breach}" no longer applies: ${file} has ${pieces.length - 1} of \`${from}\`. Update it.`,
    );
  return pieces.join(to);
}
