import type { Lease } from '../../heartbeat/lease.js';
import { settledAs } from '../../heartbeat/volume-record.js';
import type { Consultation, History } from '../../replica/copies.js';
import { describeRefused, withAdvice } from '../../src/cache/bad-block-filter.js';
import type { Progress } from '../../src/control/status.js';
import { BelayError } from '../../src/errors.js';
import { every } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import type { Epoch } from '../../src/log/record.js';
import type { SourceConnector, SourceSession } from '../../src/source/connector.js';
import { checkFacts, checkFingerprint } from '../../src/source/fingerprint.js';
import { SourcePace } from '../../src/source/pace.js';
import { formatBytes } from '../../src/util/units.js';
import { describeLoss, FlushProgress, HistoryFlush } from './flush.js';

/** A takeover gives its lease up after this many heartbeat timeouts, and this long, without progress. */
const STALL_TIMEOUTS = 4;
const MIN_STALL_MS = 10_000;
/** More while it waits for the source. */
const SLOW_STEP_MS = 120_000;
const LEASE_CHECK_MS = 50;

/** What one node's tries at a takeover leave for its next. */
export class TakeoverMemory {
  readonly pace = new SourcePace();
  private progress = new FlushProgress();
  private epoch: Epoch = 0;
  private history = '';

  /** Whoever had an epoch in between may have written to the source. */
  enter({ epoch }: Lease): void {
    if (epoch !== this.epoch + 1) this.history = '';
    this.epoch = epoch;
  }

  progressOf({ mark, tail, copies }: History, missingRecords: number): FlushProgress {
    const history = [mark, tail, missingRecords, ...copies.map(({ state }) => state.tailEpoch).sort()].join();
    // Another try may find good copies of damaged blocks.
    if (history !== this.history || this.progress.lost.size > 0) this.progress = new FlushProgress();
    this.history = history;
    return this.progress;
  }
}

export interface TakeoverParts {
  readonly host: Host;
  readonly lease: Lease;
  readonly source: SourceConnector;
  readonly memory: TakeoverMemory;
  onProgress?(progress: Progress): void;
}

/** Fences the source with the lease's epoch. */
export function openClaimed({ lease, source, memory }: TakeoverParts): Promise<SourceSession> {
  return source.open({
    claim: { volumeId: lease.record.volumeId, epoch: lease.epoch },
    check: (found) => checkFacts(source.uri, lease.record.source, found),
    maySend: () => lease.hasLease(),
    maxSilenceMs: memory.pace.maxSilenceMs,
  });
}

/** The last step of a promotion: flushes the in-sync replicas to the source, and records that. */
export async function takeOver(parts: TakeoverParts, consultation: Consultation): Promise<void> {
  const { host, lease, source, memory } = parts;
  const { record, epoch } = lease;
  const { pace } = memory;
  const stallMs = Math.max(MIN_STALL_MS, STALL_TIMEOUTS * record.heartbeatTimeoutMs);
  let progressMs = host.clock.nowMs();
  const progressed = (): void => void (progressMs = host.clock.nowMs());
  let waitsForSource = false;
  const onSource = <T>(step: Promise<T>): Promise<T> => {
    waitsForSource = true;
    return step.finally(() => {
      waitsForSource = false;
      progressed();
    });
  };
  let session: SourceSession | undefined;
  const watch = every(host.clock, LEASE_CHECK_MS, () => {
    const allowedMs = stallMs + (waitsForSource ? Math.max(SLOW_STEP_MS, 2 * pace.maxSilenceMs()) : 0);
    if (host.clock.nowMs() - progressMs > allowedMs)
      lease.end(new BelayError('TIMEOUT', 'the takeover made no progress'));
    if (!lease.hasLease()) session?.destroy(lease.endReason ?? new BelayError('NO_LEASE', 'the lease ended'));
    if (lease.endReason) consultation.close();
  });
  try {
    const flush = await HistoryFlush.plan(consultation.history, host.clock, progressed);
    session = await onSource(openClaimed(parts));
    void session.ended.then((reason) => pace.sessionEnded(reason));
    // An earlier try may have written records that were never acknowledged, from a replica that is now away.
    if (record.state !== 'taking-over')
      await onSource(checkFingerprint(session, source.uri, flush.samples()));
    await lease.change({ state: 'taking-over' });
    const progress = memory.progressOf(consultation.history, flush.missingRecords);
    if (progress.refused.size === 0) {
      host.logger.warn(
        `Taking ${record.name} over in epoch ${epoch}: ${formatBytes(flush.dirtyBytes)} to flush to ${source.uri}.`,
      );
    }
    const report = (done: Progress): void => {
      progressed();
      parts.onProgress?.(done);
    };
    await onSource(flush.run(session, pace, progress, report));
    // The claim stays, so that the source goes on refusing the former owner.
    await session.close();
    checkWhole(flush, progress);
    const { copies, tail } = consultation.history;
    const final = {
      epoch: copies.find(({ state }) => state.tail === tail)?.state.tailEpoch ?? 0,
      sequence: tail,
    };
    await lease.change(settledAs('taken-over', final));
    host.logger.warn(`Took ${record.name} over: the source holds every write up to record ${tail}.`);
  } catch (error) {
    session?.destroy(new BelayError('CLOSED', 'the takeover has failed'));
    throw withAdvice(error);
  } finally {
    watch.cancel();
  }
}

function checkWhole({ missingRecords }: HistoryFlush, { lost, refused, refusal }: FlushProgress): void {
  if (lost.size + missingRecords > 0) {
    throw new BelayError(
      'DAMAGED',
      `${describeLoss([...lost], missingRecords)}; the rest is flushed. Bring the replicator back, or accept the loss with \`belay recover --force\`.`,
    );
  }
  if (refused.size === 0) return;
  throw new BelayError(
    'UNREACHABLE',
    `${describeRefused(refused, refusal)} The rest is flushed, and the takeover finishes once the source takes these too.`,
  );
}
