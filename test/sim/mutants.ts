import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A way to break a safety rule: one exact piece of a shipped file, and what replaces it. */
export interface Mutant {
  readonly rule: number;
  readonly breach: string;
  readonly file: string;
  readonly from: string;
  readonly to: string;
  /** The simulator's flag for the kind of run that reaches it. */
  readonly flag?: string;
  /** Tried first. A change of the code can change what a seed does, and then all are tried. */
  readonly seed?: number;
}

export const MUTANTS: readonly Mutant[] = [
  {
    rule: 2,
    breach: 'Write-back does not wait for the replicas to sync',
    file: 'volume/owner/quorum.ts',
    from: "this.reached('durable', this.acks)",
    to: "this.reached('written', this.acks)",
    seed: 5,
  },
  {
    rule: 2,
    breach: 'With no replica, write-back ignores flush intervals',
    file: 'src/cache/write-back-pass.ts',
    from: 'isOrdered ? dirty.oldestIntervalEnd() : dirty.log.tail',
    to: 'dirty.log.tail',
    seed: 12,
  },
  {
    rule: 3,
    breach: 'Records count as clean without a source flush',
    file: 'src/cache/write-back-pass.ts',
    from: 'if (work.requests + work.zeroBlocks > 0) {',
    to: 'if (false) {',
    seed: 1,
  },
  {
    rule: 4,
    breach: 'Space is reused before the clean mark is durable',
    file: 'src/log/log.ts',
    from: 'await this.save({ mark, samples: [...samples],',
    to: 'this.state = ({ ...this.state, mark, samples: [...samples],',
    seed: 29,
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
  },
  {
    rule: 5,
    breach: 'An unprotected volume passes on without the discard flag',
    file: 'volume/promotion/candidacy.ts',
    from: 'if (this.parts.settings.discardDirty) return;',
    to: 'return;',
    seed: 46,
  },
  {
    rule: 6,
    breach: 'A lease never runs out',
    file: 'heartbeat/lease.ts',
    from: 'this.options.host.clock.nowMs() < this.leaseUntilMs',
    to: 'this.leaseUntilMs > -Infinity',
    seed: 3,
  },
  {
    rule: 7,
    breach: 'A replica joins before it holds the dirty data',
    file: 'volume/owner/circle.ts',
    from: 'if (quorum.durable() < upTo || joiners.some((sender) => sender.durable < upTo)) return false;',
    to: '',
  },
  {
    rule: 7,
    breach: 'A rebooted replica does not say that it may have lost its tail',
    file: 'replica/replica-log.ts',
    from: 'suspect: log.suspect',
    to: 'suspect: false',
  },
  {
    rule: 8,
    breach: 'A takeover reads one replica where it needs more',
    file: 'heartbeat/volume-record.ts',
    from: 'inSync.length - acks + 1',
    to: '1',
  },
  {
    rule: 8,
    breach: 'A takeover flushes its own copy, not the newest',
    file: 'replica/copies.ts',
    from: 'Math.max(0, ...copies.map(({ state }) => state.tail))',
    to: 'copies.at(0)?.state.tail ?? 0',
    seed: 61,
  },
  {
    rule: 9,
    breach: 'A replicator replays its log after a finished takeover',
    file: 'volume/promotion/promote.ts',
    from: 'if (!isSettled(record)) {',
    to: 'if (!isSettled(record) || (isMine && owner?.folder.isDirty)) {',
    seed: 86,
  },
  {
    rule: 9,
    breach: 'A paused replicator goes on although another has owned the volume',
    file: 'volume/promotion/candidacy.ts',
    from: 'if (hasServed && !isMine) {',
    to: 'if (false) {',
    seed: 30,
  },
  {
    rule: 8,
    breach: 'A standby is promoted from its own copy, not the newest',
    file: 'volume/promotion/promote.ts',
    from: 'const replicas = await consult(parts.dialer, host.clock, lease, own);',
    to: `const replicas = await consult(parts.dialer, host.clock, lease, own);
      if (owner?.folder.isCopy && owner.folder.log) Object.assign(replicas.history, { tail: owner.folder.log.tail });`,
    flag: '--standby',
    seed: 195,
  },
  {
    rule: 9,
    breach: "A standby's read cache keeps blocks that were written since",
    file: 'volume/standby/standby-cache.ts',
    from: 'appended: (header) => this.invalidate(header),',
    to: 'appended: () => {},',
    flag: '--standby',
    seed: 6,
  },
  {
    rule: 11,
    breach: 'A timeout does not make the next try wait longer',
    file: 'src/source/pace.ts',
    from: 'this.learnedSilenceMs = 2 * this.maxSilenceMs();',
    to: 'this.learnedSilenceMs = 0;',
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
