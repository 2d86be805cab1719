import type { FleetStatus, FleetVolumeStatus } from '../src/control/status.js';
import type { FleetReport, Verdict } from './report.js';
import { LEVELS, verdict } from './verdict.js';
import { counted } from './wording.js';

function judgeFleetVolume({ state, owner, unprotected, copies, replicas }: FleetVolumeStatus): Verdict {
  if (state === 'released' || state === 'taken-over')
    return verdict('ok', 'Safe', 'Every write is on the source.');
  const inSync = replicas.filter((replica) => replica.state === 'in-sync').length;
  if (unprotected || (replicas.length > 0 && inSync === 0))
    return verdict('critical', 'Unprotected', `Dirty data may be on ${owner} alone.`);
  if (state === 'taking-over') return verdict('warning', 'Taking over', `${owner} went silent.`);
  if (state === 'silent' && replicas.length > 0)
    return verdict('critical', 'Stranded', `${owner} does not serve it, and no takeover has begun.`);
  if (state === 'silent')
    return verdict('warning', 'Not served', `${owner} does not serve it. Every write is on the source.`);
  if (inSync === 0) return verdict('warning', 'No replica', 'Writes wait for the source, or for a replica.');
  if (inSync < copies)
    return verdict('warning', 'Safe, but degraded', `${inSync} of ${copies} copies are in sync.`);
  return verdict('ok', 'Safe');
}

const isUnusual = ({ state }: { state: string }): number => Number(state !== 'online');

/** What needs attention comes first. */
export function judgeFleet(status: FleetStatus): FleetReport {
  const rank = (volume: { verdict: Verdict }): number => LEVELS.indexOf(volume.verdict.level);
  const volumes = status.volumes
    .map((volume) => ({ ...volume, verdict: judgeFleetVolume(volume) }))
    .sort((a, b) => rank(b) - rank(a));
  const peers = status.peers.toSorted(
    (a, b) => isUnusual(b) - isUnusual(a) || a.address.localeCompare(b.address, 'en', { numeric: true }),
  );
  const sizes = `${counted(volumes.length, 'volume')} and ${counted(peers.length, 'peer')}`;
  const worst = volumes.at(0)?.verdict;
  if (!worst || worst.level === 'ok')
    return { verdict: verdict('ok', worst ? 'Safe' : 'Idle', `The fleet has ${sizes}.`), volumes, peers };
  const alike = volumes.filter((volume) => volume.verdict.headline === worst.headline);
  const others = alike.length > 1 ? ` and ${alike.length - 1} more` : '';
  const detail = `${volumes[0].name}${others}, in a fleet of ${sizes}.`;
  return { verdict: { ...worst, detail }, volumes, peers };
}
