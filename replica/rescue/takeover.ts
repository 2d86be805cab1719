import type { Tenure } from '../../heartbeat/tenure.js';
import { copiesToConsult, settledAs } from '../../heartbeat/volume-record.js';
import { every } from '../../src/clock.js';
import { BelayError, toError } from '../../src/errors.js';
import type { Host } from '../../src/host.js';
import type { Dialer } from '../../src/open-rpc.js';
import type { SourceConnector, SourceSession } from '../../src/source/connector.js';
import { checkFacts, checkSamples } from '../../src/source/samples.js';
import { formatBytes } from '../../src/units.js';
import { consult, type Consultation } from '../mirror/copies.js';
import { DROP_ADVICE, type Progress } from '../status.js';
import { describeLoss, HistoryFlush } from './flush.js';

/** A takeover gives its lease up after this many heartbeat timeouts, and this long, without progress. */
const STALL_TIMEOUTS = 4;
const MIN_STALL_MS = 10_000;
/** More for a claim or a flush. Longer than a fence command and a source may take, or no try would get further. */
const SLOW_STEP_MS = 120_000;
const LEASE_CHECK_MS = 50;

export interface TakeoverParts {
  readonly host: Host;
  readonly dialer: Dialer;
  readonly tenure: Tenure;
  readonly source: SourceConnector;
  readonly own?: Parameters<typeof consult>[3];
  /** Starting a new replicator says that the old one's log is gone, so rebooted replicas are the best there is. */
  readonly trustsRebooted: boolean;
  onProgress?(progress: Progress): void;
}

/** Flushes the in-sync replicas to the source, and records that. After a rejection, resign, and try again. */
export async function takeOver(parts: TakeoverParts): Promise<void> {
  const { host, tenure, source } = parts;
  const { record, epoch } = tenure;
  const stallMs = Math.max(MIN_STALL_MS, STALL_TIMEOUTS * record.heartbeatTimeoutMs);
  let progressMs = host.clock.nowMs();
  const progressed = (): void => void (progressMs = host.clock.nowMs());
  let slowSteps = 0;
  const patiently = <T>(step: Promise<T>): Promise<T> => {
    slowSteps++;
    return step.finally(() => {
      slowSteps--;
      progressed();
    });
  };
  let session: SourceSession | undefined;
  let consultation: Consultation | undefined;
  const watch = every(host.clock, LEASE_CHECK_MS, () => {
    if (host.clock.nowMs() - progressMs > stallMs + (slowSteps > 0 ? SLOW_STEP_MS : 0))
      tenure.end(new BelayError('TIMEOUT', 'the takeover made no progress'));
    if (!tenure.hasLease())
      session?.destroy(tenure.endReason ?? new BelayError('NO_LEASE', 'the lease ended'));
    if (tenure.endReason) consultation?.close();
  });
  try {
    consultation = await consult(parts.dialer, host.clock, tenure, parts.own);
    checkEnough(consultation, parts);
    const flush = await HistoryFlush.plan(consultation.history, host.clock, progressed);
    const opening = source.open({
      claim: { volumeId: record.volumeId, epoch },
      check: (found) => checkFacts(source.uri, record.source, found),
      maySend: () => tenure.hasLease(),
    });
    session = await patiently(opening);
    // An earlier try may have written records that were never acknowledged, from a replica that is now away.
    if (record.state !== 'taking-over') await checkSamples(session, source.uri, flush.samples());
    await tenure.change({ state: 'taking-over' });
    host.logger.warn(
      `Taking ${record.name} over in epoch ${epoch}: ${formatBytes(flush.dirtyBytes)} to flush to ${source.uri}.`,
    );
    const report = (progress: Progress): void => {
      progressed();
      parts.onProgress?.(progress);
    };
    const lost = await flush.run(session, report, patiently);
    if (lost.length + flush.missingRecords > 0) {
      const loss = describeLoss(lost, flush.missingRecords);
      throw new BelayError(
        'DAMAGED',
        `${loss}; the rest is flushed. Bring the replicator back, or accept the loss with \`belay recover --force\`.`,
      );
    }
    // The claim stays, so that the source goes on refusing the former owner.
    await session.close();
    const { copies, tail } = consultation.history;
    const final = {
      epoch: copies.find(({ state }) => state.tail === tail)?.state.tailEpoch ?? 0,
      sequence: tail,
    };
    await tenure.change(settledAs('taken-over', final));
    host.logger.warn(`Took ${record.name} over: the source holds every write up to record ${tail}.`);
  } catch (error) {
    session?.destroy(toError(error));
    throw error;
  } finally {
    watch.cancel();
    consultation?.close();
  }
}

function checkEnough(
  { history, wholeCount, absent }: Consultation,
  { tenure, trustsRebooted }: TakeoverParts,
): void {
  const needed = copiesToConsult(tenure.record);
  if (wholeCount >= needed || (trustsRebooted && absent === '')) return;
  if (absent) {
    const have = `${wholeCount} of the ${needed} whole copies that it needs`;
    throw new BelayError('UNREACHABLE', `the takeover has ${have}. Bring back ${absent}. ${DROP_ADVICE}`);
  }
  throw new BelayError(
    'UNREACHABLE',
    `${history.copies.length - wholeCount} in-sync replicas were rebooted, and may lack writes that were not flushed. ` +
      'Restart the replicator or, if its cache is gone, start a new one or run `belay recover`.',
  );
}
