import type { HeldVolumeStatus, VolumeStatus } from '../src/control/status.js';
import { formatBytes } from '../src/util/units.js';
import { certificateFindings } from './certificates.js';
import type { DaemonStatus, Level, Report, Verdict } from './report.js';
import { counted, formatShare, inSyncReplicas } from './wording.js';
import type { Headline } from './words.js';

export const LEVELS: readonly Level[] = ['ok', 'warning', 'critical'];

const KEEP_CACHE =
  'Unless a replica takes its dirty data over, keep the folder: stop the daemon, and run `belay recover` on it.';

/** Problems come as the text of errors, which need not start or end as a sentence does. */
function asSentence(problem: string | undefined): string | undefined {
  return problem?.replace(/^[a-z](?=[a-z]* )/, (first) => first.toUpperCase()).replace(/[^.?]$/, '$&.');
}

export function verdict(level: Level, headline: Headline, ...sentences: (string | undefined)[]): Verdict {
  return { level, headline, detail: sentences.filter(Boolean).join(' ') };
}

function keeperOf(sharing: VolumeStatus['sharing']): string {
  return sharing?.role === 'sharer' ? "the owner's host" : 'this host';
}

/** A warning may be that the source cannot flush, and then nobody knows what it has kept. */
function allWrittenBack({ warnings = [] }: VolumeStatus): string {
  return warnings.length > 0 ? 'Every write has been sent to the source' : 'Every write is on the source';
}

function whereDataIs(volume: VolumeStatus): string {
  const { dirtyBytes, replication, sharing } = volume;
  if (dirtyBytes === 0) return `${allWrittenBack(volume)}.`;
  const inSync = inSyncReplicas(volume);
  const isBeside = inSync.length > 0 && inSync.every(({ sameMachine }) => sameMachine);
  const copies = counted(inSync.length, 'replica') + (isBeside ? ' on the same machine' : '');
  const caveat = replication === 'async' ? ', but for the newest unflushed writes' : '';
  return `${formatBytes(dirtyBytes)} of dirty data is on ${keeperOf(sharing)} and ${copies}${caveat}.`;
}

/** Replicas that are wanted, and not even named. A fleet's placer has its own words for that. */
function shortfall({ replicas, wantedReplicas = 0, state, problem }: VolumeStatus): string[] {
  if (replicas.length >= wantedReplicas) return [];
  const lack = `The settings ask for ${counted(wantedReplicas, 'replica')}, and the circle has ${replicas.length}.`;
  return state === 'degraded' && !problem
    ? [lack, 'Add one (in a fleet, raise --copies), or lower --acks.']
    : [lack];
}

function weaknesses(volume: VolumeStatus): string[] {
  const { state, mode, onDegraded, sourceConnected, replicas, witnesses, failover } = volume;
  const isSlowed = state === 'degraded' && onDegraded === 'write-through' && mode !== onDegraded;
  return [
    ...(sourceConnected ? [] : ['The source cannot be reached.']),
    ...replicas
      .filter(({ state }) => state !== 'in-sync')
      .map(({ address, state, problem }) =>
        asSentence(`Replica ${address} is ${state}${problem ? `: ${problem}` : ''}`)!,
      ),
    ...shortfall(volume),
    ...(isSlowed ? ['Meanwhile each write waits for the source.'] : []),
    ...witnesses
      .filter(({ state }) => state !== 'voting')
      .map((each) => `Witness ${each.address} is offline.`),
    ...(failover?.ready === false ? [`A failover would not work: ${failover.problem}.`] : []),
  ];
}

function judgeStandby({ failover, warnings = [] }: VolumeStatus): Verdict {
  const hints = warnings.map(asSentence);
  if (!failover?.ready)
    return verdict('warning', 'Standby not ready', asSentence(failover?.problem), ...hints);
  const promise = `This host would serve the volume if ${failover.owner} were lost.`;
  return verdict(
    hints.length > 0 ? 'warning' : 'ok',
    hints.length > 0 ? 'Check the setup' : 'Standing by',
    promise,
    ...hints,
  );
}

function judgeVolume(volume: VolumeStatus): Verdict {
  const { state, damagedBytes, dirtyBytes, replicas, refusedBytes = 0, warnings = [] } = volume;
  const problem = asSentence(volume.problem);
  if (damagedBytes > 0) {
    const loss = `${formatBytes(damagedBytes)} has no good copy, and reads as an I/O error until it is overwritten.`;
    return verdict('critical', 'Data damaged', loss, problem);
  }
  if (state === 'failed' && volume.sizeBytes === 0) return verdict('critical', 'Not served', problem);
  if (state === 'failed')
    return verdict('critical', 'Cache failed', problem, dirtyBytes > 0 ? KEEP_CACHE : undefined);
  if (state === 'fenced') return verdict('critical', 'Fenced', problem);
  if (state === 'holding') return verdict('critical', 'I/O is held', problem);
  if (state === 'starting') return verdict('warning', 'Starting', problem);
  if (state === 'stopped') return verdict('warning', 'Stopped', problem);
  if (state === 'standby' && !volume.sharing) return judgeStandby(volume);
  const weak = [...weaknesses(volume), ...warnings.map(asSentence)];
  const advice = replicas.length > 0 ? undefined : 'Add a replica, or use write-through.';
  if (volume.unprotected) {
    const exposed = dirtyBytes > 0 ? `${formatBytes(dirtyBytes)} of dirty data` : 'New writes';
    const risk = `${exposed} would be lost with ${keeperOf(volume.sharing)}.`;
    return verdict(replicas.length > 0 ? 'critical' : 'warning', 'At risk', risk, advice, ...weak, problem);
  }
  if (refusedBytes > 0) {
    const refusal = `The source refuses ${formatBytes(refusedBytes)}, which stays in the cache.`;
    return verdict('warning', 'Writes refused', refusal, whereDataIs(volume), ...weak, problem);
  }
  if (volume.writesUnprotected) {
    const risk = `${allWrittenBack(volume)}, but there is no replica for new ones.`;
    return verdict(
      'warning',
      warnings.length > 0 ? 'Check the setup' : 'Safe for now',
      risk,
      advice,
      ...weak,
      problem,
    );
  }
  if (warnings.length > 0)
    return verdict('warning', 'Check the setup', whereDataIs(volume), ...weak, problem);
  if (state === 'degraded' || weak.length > 0 || problem) {
    return verdict('warning', 'Safe, but degraded', whereDataIs(volume), ...weak, problem);
  }
  return verdict('ok', 'Safe', whereDataIs(volume));
}

function judgeHeldVolume(volume: HeldVolumeStatus): Verdict {
  const { owner, role, takeover } = volume;
  const problem = asSentence(volume.problem);
  switch (volume.state) {
    case 'stranded':
      return verdict('critical', 'Stranded', problem ?? `${owner} is silent, and no takeover can run.`);
    case 'taking-over': {
      const done = takeover?.totalBytes
        ? `${formatShare(takeover.doneBytes, takeover.totalBytes)} is done.`
        : undefined;
      return verdict(
        'warning',
        'Taking over',
        `${owner} went silent. Its dirty data is going to the source.`,
        done,
        problem,
      );
    }
    case 'taken-over':
      return verdict('ok', 'Safe', `${owner} went silent, and its dirty data is now on the source.`);
    case 'released':
      return verdict('ok', 'Safe', `${owner} released the volume with every write on the source.`);
    case 'owned':
      if (role === 'out-of-sync')
        return verdict('warning', 'Out of sync', `This copy cannot stand in for ${owner}.`, problem);
      if (role === 'witness') return verdict('ok', 'Voting', `The volume belongs to ${owner}.`);
      return verdict('ok', 'Safe', `${owner}'s dirty data has a copy here.`);
  }
}

function worstOf(volumes: readonly { name: string; verdict: Verdict }[]): Verdict {
  const rank = (each: (typeof volumes)[number]): number => LEVELS.indexOf(each.verdict.level);
  const worst = volumes.reduce((found, each) => (rank(each) > rank(found) ? each : found));
  if (volumes.length === 1) return worst.verdict;
  if (worst.verdict.level === 'ok')
    return verdict('ok', 'Safe', `All ${volumes.length} volumes are as configured.`);
  return { ...worst.verdict, detail: `${worst.name}: ${worst.verdict.detail}` };
}

function withCertificates(
  found: Verdict,
  { certificates = [] }: Pick<DaemonStatus, 'certificates'>,
  wallMs: number,
): Verdict {
  const findings = certificateFindings(certificates, wallMs);
  if (findings.length === 0) return found;
  const messages = findings.map(({ message }) => message);
  if (found.level !== 'critical' && findings.some(({ level }) => level === 'critical'))
    return verdict('critical', 'Certificate expired', ...messages, found.detail);
  if (found.level === 'ok') return verdict('warning', 'Safe for now', ...messages, found.detail);
  return { ...found, detail: [found.detail, ...messages].join(' ').trim() };
}

export function judge(
  { volumes: served, target: held, ...daemon }: DaemonStatus,
  wallMs = Date.now(),
): Report {
  const volumes = served.map((volume) => ({ ...volume, verdict: judgeVolume(volume) }));
  const target = held && {
    ...held,
    volumes: held.volumes.map((each) => ({ ...each, verdict: judgeHeldVolume(each) })),
  };
  const all = [...volumes, ...(target?.volumes ?? [])];
  const vacant = daemon.ready
    ? verdict('ok', 'Idle', 'No volume uses this daemon yet.')
    : verdict('warning', 'Starting', asSentence(daemon.problem) ?? 'It is opening its folders.');
  const { store } = daemon;
  const missing = store && (store.disks ?? [store]).find(({ sizeBytes }) => sizeBytes === undefined);
  const lost = missing && verdict('critical', 'No disk', `${missing.source} cannot be reached.`);
  const found = lost || (all.length > 0 && !daemon.problem ? worstOf(all) : vacant);
  return { verdict: withCertificates(found, daemon, wallMs), ...daemon, volumes, target };
}
