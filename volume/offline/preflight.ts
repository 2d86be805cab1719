import type { VoterClient } from '../../heartbeat/ballot.js';
import { PreVote } from '../../heartbeat/election.js';
import {
  allVoters,
  copiesToConsult,
  idIn,
  isEtcd,
  isInSync,
  isSettled,
  type MemberNode,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import { BelayError, hasCode, messageOf } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { Epoch } from '../../src/log/record.js';
import type { SourceConnector } from '../../src/source/connector.js';
import { checkFacts, checkFingerprint, isBlank } from '../../src/source/fingerprint.js';
import type { HistoryFlush } from '../promotion/flush.js';
import type { LogReport } from './inspect.js';
import type { StoredFolder, StoredLog } from './stored-folder.js';

/** An operator is watching, and can stop it. */
const MAX_PROBE_SILENCE_MS = 3600_000;
const ONTO_A_COPY = 'To get at its data, give a copy of the disk as --source.';

/** What speaks against flushing one log without a quorum. It writes nothing. */
export class Preflight {
  /** What only `force` overrides. */
  readonly risks: string[] = [];
  readonly warnings: string[] = [];
  /** The newest that anyone holds. */
  record: VolumeRecord | undefined;
  /** Above all that anyone has shown. */
  epoch: Epoch;
  isStale = false;
  answering: MemberNode[] = [];
  private isForgotten = false;

  constructor(
    private readonly stored: StoredFolder,
    private readonly log: StoredLog,
  ) {
    const volume = stored.volumeOf(log);
    this.record = volume?.record;
    this.epoch = 1 + Math.max(volume?.highestEpoch ?? 0, log.reader.layout.epochOf(log.reader.tail));
  }

  async askVoters(host: Host, voterClient: VoterClient): Promise<void> {
    if (!this.record) return;
    const preVote = new PreVote(host, voterClient, this.record.heartbeatTimeoutMs);
    this.record = await preVote.newest(this.record);
    const ownId = this.stored.data && idIn(this.record, this.stored.data.id);
    const others = allVoters(this.record).filter(({ id }) => id !== ownId);
    this.isForgotten = others.some((node) => preVote.hasForgotten(node));
    for (const node of others) {
      const vote = preVote.voteOf(node);
      this.epoch = Math.max(this.epoch, (vote?.promised ?? 0) + 1);
      if (!vote?.heardOwner || [undefined, ownId, this.stored.data?.id].includes(vote.leaseHolder)) continue;
      throw new BelayError(
        'OWNED',
        `${node.address} says that the volume is being served or taken over right now. Wait for that or, if it cannot finish, stop the daemon that does it.`,
      );
    }
    this.epoch = Math.max(this.epoch, this.record.epoch + 1);
    this.answering = others.filter((node) => preVote.voteOf(node));
    const absent = preVote.describeAbsent(others);
    if (!absent) return;
    const doubt = `These voters could not say whether the copy is stale: ${absent}.`;
    // One that refuses this caller is alive, and may be hearing the owner right now.
    const isRefused = others.some(({ address }) => hasCode(preVote.failures.get(address), 'DENIED'));
    if (isRefused) this.risks.push(`${doubt} Give the daemon's credentials, or its file with --config.`);
    // A fleet replaces a replica that is away without telling it, so there a stale copy is the rule.
    else if (others.some(isEtcd))
      this.risks.push(`${doubt} Bring etcd back, and name it with --etcd or --config.`);
    else this.warnings.push(doubt);
  }

  checkCopy(): void {
    const { record, log, stored } = this;
    const stale = (why: string, safeWay: string): void => {
      this.isStale = true;
      if (log.reader.tail > log.reader.mark)
        this.risks.push(`${why}: flushing it may write old data over new. ${safeWay}`);
    };
    if (!record || !stored.data)
      return stale(
        'Nothing says whether this log is the newest',
        'If the volume has another copy, recover that one.',
      );
    if (this.isForgotten) return stale('A voter has forgotten the volume since', ONTO_A_COPY);
    const id = idIn(record, stored.data.id);
    // A standby's cache is a replica's folder too.
    const role = isInSync(record, id) && record.replicator?.id !== id ? 'replica' : stored.data.role;
    if (log.isSetAside) return stale('The volume went on without this log', ONTO_A_COPY);
    if (isSettled(record))
      return stale(
        `The volume was ${record.state === 'released' ? 'released' : 'taken over'} since`,
        ONTO_A_COPY,
      );
    if (
      role === 'cache' &&
      (record.replicator?.id !== id || record.replicator.epoch > stored.volumeOf(log)!.servedEpoch)
    ) {
      return stale('Another replicator has served the volume since', this.betterCopies(record));
    }
    if (role === 'replica' && !record.inSync.some((node) => node.id === id))
      return stale('This replica is not in sync', this.betterCopies(record));
    if (role === 'replica' ? copiesToConsult(record) > 1 : log.isSuspect && record.inSync.length > 0) {
      this.risks.push(
        `Other replicas may hold acknowledged writes that this copy lacks, and those would be lost. ` +
          `Start ${this.otherReplicas(record)}, so that the circle takes over, or compare the copies with \`belay inspect\` and recover the newest.`,
      );
    } else if (log.isSuspect) {
      this.warnings.push('This host was rebooted, so writes that were not flushed may be missing.');
    }
    if (role === 'replica' && record.fenceCommands?.length)
      this.risks.push(
        `The circle requires a fence command. Run it by hand first, or ${record.replicator?.host} may still write to the source.`,
      );
    if (role === 'replica' && allVoters(record).every((node) => node.id === id)) {
      this.warnings.push(
        'This replica was the only voter. If it was dropped with `belay set --force`, it is stale.',
      );
    }
  }

  async checkSource(source: SourceConnector, flush: HistoryFlush): Promise<void> {
    const session = await source.open({ isProbe: true, maxSilenceMs: () => MAX_PROBE_SILENCE_MS });
    const objection = async (check: () => unknown): Promise<string | undefined> => {
      try {
        await check();
      } catch (error) {
        if (!hasCode(error, 'FOREIGN')) throw error;
        // The rest is advice for a daemon, and sends its operator here.
        return messageOf(error).split(' Bring the right disk back.')[0];
      }
    };
    try {
      const { record } = this;
      const samples = record?.state === 'taking-over' ? [] : flush.samples();
      const byName = await objection(() => record && checkFacts(source.uri, record.source, session.facts));
      const byContents = await objection(() => checkFingerprint(session, source.uri, samples));
      const known = samples.filter((sample) => !isBlank(sample)).length;
      const evidence =
        known > 0 ? `It does hold the ${known} blocks that were sampled.` : 'No sampled block can tell.';
      if (byName || byContents)
        this.risks.push(
          `${byContents ?? `${byName} ${evidence}`} Flushing to the wrong disk ruins it: --source names another.`,
        );
    } finally {
      await session.close();
    }
  }

  checkDamage(log: LogReport, flush: HistoryFlush): void {
    const { risks, record } = this;
    const before = risks.length;
    const damage = flush.knownLoss();
    if (damage) risks.push(`${damage}: those writes are lost, and the source keeps older data there.`);
    if (log.damagedRecords > 0)
      risks.push(
        `${log.damagedRecords} records are damaged: where nothing newer covers them, the source keeps older data.`,
      );
    const { size: unreadable } = this.log.unreadableFiles;
    if (unreadable > 0)
      risks.push(
        `Parts of ${unreadable} files cannot be read: the writes in them, or the newest, may be lost.`,
      );
    if (risks.length > before && record && !this.isStale && record.inSync.length > 0)
      risks.push(`${risks.pop()} Another copy may be whole. ${this.betterCopies(record)}`);
  }

  private otherReplicas(record: VolumeRecord): string {
    const ownId = idIn(record, this.stored.data!.id);
    return record.inSync.flatMap(({ id, address }) => (id === ownId ? [] : address)).join(', ');
  }

  private betterCopies(record: VolumeRecord): string {
    const { replicator } = record;
    const replicas = this.otherReplicas(record);
    const places = [
      ...(replicator && replicator.id !== this.stored.data?.id ? [`the cache on ${replicator.host}`] : []),
      ...(replicas ? [`the folder of ${replicas}`] : []),
    ];
    return `Recover ${places.join(' or ') || 'the cache that served last'} instead, if it is still there.`;
  }
}
