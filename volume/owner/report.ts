import { DEFAULT_COPIES } from '../../fleet/limits.js';
import type { Placement } from '../../fleet/placer.js';
import {
  hasEpochQuorum,
  inSyncStandbys,
  isEtcd,
  type MemberNode,
  type WantedMember,
} from '../../heartbeat/volume-record.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Cache } from '../../src/cache/cache.js';
import type { Tunables } from '../../src/control/settings.js';
import {
  DROP_ADVICE,
  type FailoverStatus,
  type ReplicaStatus,
  type VolumeState,
  type VolumeStatus,
  type WitnessStatus,
} from '../../src/control/status.js';
import type { Log } from '../../src/log/log.js';
import { isLocalAddress, parseAddress } from '../../src/net/address.js';
import type { Circle } from './circle.js';
import type { VolumeContext } from './context.js';
import { failoverObstacle } from './failover.js';
import type { Sender } from './sender.js';

/** Why a volume serves no more. */
export interface Ending {
  readonly state: VolumeState;
  readonly reason: Error;
}

type VolumeFigures = Omit<VolumeStatus, 'name' | 'state' | 'source' | 'replicas' | 'witnesses'>;

export function volumeFigures(
  { settings, folder, probed }: VolumeContext,
  circle: Circle | undefined,
  cache: Cache | undefined,
): VolumeFigures {
  const { mode, replication, onDegraded, readOnly } = settings;
  const { log, record, logBytes, isDirty } = folder;
  const link = cache?.link;
  const fence = link?.fence ?? 'lease';
  const writesUnprotected = (circle?.lease.record ?? record)?.unprotected === true && !readOnly;
  return {
    unprotected: isDirty && writesUnprotected,
    writesUnprotected,
    epoch: record?.epoch ?? 0,
    sourceConnected: link?.session !== undefined,
    sizeBytes: (link ?? probed).info.sizeBytes,
    mode,
    replication,
    acks: record?.acks ?? 0,
    wantedReplicas: circle && wantedReplicas(circle, settings),
    onDegraded,
    fence: fence === 'lease' && record?.fenceCommands?.length ? 'command' : fence,
    warnings: [
      ...(link?.warnings ?? []),
      ...(circle ? [...takeoverWarnings(circle), ...machineWarnings(circle)] : []),
    ],
    logCapacityBytes: logBytes,
    ...cacheFigures(log, cache),
  };
}

/** A fleet keeps more members than it wants while it moves a copy. */
function wantedReplicas({ others }: Circle, { acks = 0, copies = DEFAULT_COPIES }: Tunables): number {
  const named = others.filter(({ role }) => role === 'replica').length;
  return Math.max(acks, others.some(isEtcd) ? copies : named);
}

/** What would stop a takeover, though all is well now. */
function takeoverWarnings({ quorum, lease }: Circle): string[] {
  const warnings = quorum.senders
    .filter(({ isLockedOut }) => isLockedOut)
    .map(
      ({ node }) =>
        `The source keeps ${node.address} waiting. If it takes one client at a time, no takeover can connect after ` +
        'a power cut here. Let it take several: for qemu-nbd, `--shared=8`.',
    );
  const fencers = lease.nodesWithFenceCommand();
  const isFencer = ({ node }: Sender): boolean => fencers.some(({ id }) => id === node.id);
  if (fencers.length > 0 && quorum.senders.length > 0 && !quorum.senders.some(isFencer))
    warnings.push(
      `${fencers[0].address} requires a fence command, so no replica can take over. Give each a --fence-command.`,
    );
  return warnings;
}

/** A circle that is all on loopback is a trial, and misleads nobody. */
function machineWarnings({ lease, quorum, others }: Circle): string[] {
  const { record } = lease;
  const isHere = (node: MemberNode): boolean =>
    node.id === record.owner || lease.contact(node).isOnThisMachine;
  const replicas = quorum.senders.map(({ node }) => node);
  const voters = record.voters.filter((node) => node.id !== record.owner && isHere(node));
  const names = (nodes: MemberNode[]): string => nodes.map(({ address }) => address).join(', ');
  if (replicas.length === 0 || (voters.length === 0 && !replicas.some(isHere))) return [];
  if (others.every((member) => isEtcd(member) || isLocalAddress(parseAddress(member.address)))) return [];
  if (replicas.every(isHere))
    return [
      `Every copy would be lost with this machine, for it runs ${names(replicas)} too. Add a replica on another.`,
    ];
  if (hasEpochQuorum(record, (node) => !isHere(node))) return [];
  return [
    `No takeover could follow the loss of this machine, for it runs the voter ${names(voters)} too. Move that to another.`,
  ];
}

/** Of a volume that has no cache open on this host. */
export function idleStatus(
  { name, mode, replication }: Pick<VolumeStatus, 'name' | 'mode' | 'replication'>,
  source: string,
): VolumeStatus {
  return {
    name,
    state: 'holding',
    source,
    mode,
    replication,
    unprotected: false,
    writesUnprotected: false,
    epoch: 0,
    sourceConnected: false,
    sizeBytes: 0,
    acks: 0,
    fence: 'lease',
    logCapacityBytes: 0,
    replicas: [],
    witnesses: [],
    ...cacheFigures(undefined, undefined),
  };
}

type CacheFigures = ReturnType<Cache['figures']> & Pick<VolumeStatus, 'logUsedBytes' | 'readCache'>;

export function cacheFigures(log: Log | undefined, cache: Cache | undefined): CacheFigures {
  const logUsedBytes = (log?.usedBlocks ?? 0) * BLOCK_BYTES;
  if (cache) return { logUsedBytes, readCache: cache.clean.stats(), ...cache.figures() };
  const traffic = { reads: 0, writes: 0, flushes: 0, readBytes: 0, writtenBytes: 0 };
  return {
    logUsedBytes,
    dirtyBytes: logUsedBytes,
    dirtyAgeMs: 0,
    damagedBytes: 0,
    refusedBytes: 0,
    readCache: { capacityBytes: 0, cachedBytes: 0, hitBytes: 0, missBytes: 0, partialHits: 0 },
    counters: { ...traffic, dirtyHitBytes: 0, writtenBackBytes: 0, repairedBlocks: 0 },
  };
}

export function memberFigures(
  members: readonly WantedMember[],
  circle: Circle | undefined,
  log: Log | undefined,
): Pick<VolumeStatus, 'replicas' | 'witnesses'> {
  const replica = (member: WantedMember): ReplicaStatus => {
    const sender = circle?.senderAt(member.address);
    return {
      address: member.address,
      state: (circle?.stateOf(member) ?? 'offline') as ReplicaStatus['state'],
      lagBytes: log ? (log.layout.head - log.layout.endOf(sender?.written ?? 0)) * BLOCK_BYTES : 0,
      source: sender?.isVerified ? 'verified' : 'unverified',
      problem: circle?.problemOf(member),
      sameMachine: (sender && circle?.lease.contact(sender.node).isOnThisMachine) || undefined,
      standby: (circle && isStandbyAt(circle, member.address)) || undefined,
    };
  };
  const witness = (member: WantedMember): WitnessStatus => ({
    address: member.address,
    state: circle?.stateOf(member) === 'voting' ? 'voting' : 'offline',
  });
  return {
    replicas: (circle?.others ?? members).filter(({ role }) => role === 'replica').map(replica),
    witnesses: members.filter(({ role }) => role === 'witness').map(witness),
  };
}

function isStandbyAt({ reconfiguration, lease }: Circle, address: string): boolean {
  const node = reconfiguration.nodeAt(address);
  return node !== undefined && lease.isStandby(node);
}

/** Undefined unless this host or a replica has --standby. */
export function failoverOf(circle: Circle | undefined, isStandby: boolean): FailoverStatus | undefined {
  const record = circle?.lease.record;
  if (!isStandby && !record?.standbys?.length) return undefined;
  const problem = circle?.leasedEpoch()
    ? failoverObstacle(circle.lease, circle.senders)
    : 'there is no lease';
  return { role: 'owner', owner: record?.replicator?.host, ready: problem === undefined, problem };
}

/** What a fleet's placer goes by. Undefined without a lease, and outside a fleet. */
export function placementOf(
  circle: Circle | undefined,
  enlisted: ReadonlySet<string>,
): Placement | undefined {
  if (!circle?.leasedEpoch()) return undefined;
  const { lease, reconfiguration } = circle;
  const members = circle.members.filter(
    ({ address }) => !enlisted.has(address) && !isStandbyAt(circle, address),
  );
  const { name, heartbeatTimeoutMs, voters } = lease.record;
  if (!members.some(isEtcd) || !voters.some(isEtcd)) return undefined;
  const replicas = members
    .filter(({ role }) => role === 'replica')
    .map((member) => {
      const node = reconfiguration.nodeAt(member.address);
      const isEvacuating = node !== undefined && lease.contact(node).isEvacuating;
      return { address: member.address, id: node?.id, state: circle.stateOf(member), isEvacuating };
    });
  return {
    name,
    heartbeatTimeoutMs,
    members,
    replicas,
    standbys: circle.members.filter((member) => !members.includes(member)).map(({ address }) => address),
    standbyCopies: inSyncStandbys(lease.record).length,
  };
}

/** A newcomer that is lost while it joins holds every later change up, though the lease goes on. */
export function blockedChangeOf(circle: Circle | undefined): string | undefined {
  const blockers = circle?.leasedEpoch() ? circle.blockers : [];
  if (blockers.length === 0) return undefined;
  return `the circle cannot change, because ${blockers.join(', ')} must confirm that. ${DROP_ADVICE}`;
}

/** Why an open circle holds I/O, if it does. */
export function stallOf(circle: Circle): string | undefined {
  if (circle.leasedEpoch() !== 0)
    return circle.gate() === 'paused' ? 'too few replicas are in sync, so writes are paused' : undefined;
  const silent = circle.lease.record.voters
    .filter((node) => circle.lease.contact(node).reachableSinceMs === undefined)
    .map((node) => circle.lease.describe(node));
  return `there is no lease, because too few voters answer (silent: ${silent.join(', ') || 'none yet'}). ${DROP_ADVICE}`;
}
