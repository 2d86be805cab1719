import type { Proposal } from '../heartbeat/ballot.js';
import type { Voter } from '../heartbeat/voter.js';
import { BelayError } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Log } from '../src/log/log.js';
import { packRecords, type Sequence } from '../src/log/record.js';
import { malformed, type Rpc, WithBody } from '../src/net/rpc.js';
import type { ResolveSource } from '../src/source/connector.js';
import { MIB } from '../src/util/units.js';
import * as mirror from './mirror-protocol.js';
import { answerProbe } from './probe.js';
import { LogReceiver } from './receiver.js';
import type { Attachment, ReplicaLog } from './replica-log.js';

const MAX_HEADER_BYTES = 2 * MIB;

export interface SessionParts {
  readonly voter: Voter;
  readonly resolveSource: ResolveSource;
  /** Throws if this peer holds no data. */
  replicaLogOf(proposal: Proposal): ReplicaLog;
  /** A log was made. */
  reshare(): void;
  brief?(obstacle: string | undefined, hotList: Buffer): void;
}

/** A replica's end of one mirror connection. */
export class MirrorSession implements Attachment {
  private attached:
    | {
        readonly proposal: Proposal;
        readonly parts: SessionParts;
        readonly replicaLog: ReplicaLog;
        readonly receiver: LogReceiver;
      }
    | undefined;
  private isAttaching = false;

  constructor(
    private readonly rpc: Rpc,
    { clock }: Host,
    private readonly partsOf: (name: string) => SessionParts,
  ) {
    rpc.serve(mirror.ATTACH, (proposal) => this.attach(proposal));
    rpc.serve(mirror.WIPE, ({ mark }) =>
      this.exclusively((replicaLog) =>
        replicaLog.wipe(mark, this.attached!.proposal).then(() => this.attached!.parts.reshare()),
      ),
    );
    rpc.serve(mirror.REWIND, async ({ tail, epoch }) => {
      let isShared = false;
      await this.exclusively(async (replicaLog) => {
        isShared = this.log().layout.epochOf(tail) === epoch && epoch !== 0;
        if (isShared) await replicaLog.rewind(tail);
      });
      return isShared;
    });
    rpc.serve(mirror.BRIEF, ({ obstacle }, hotList) => this.current().parts.brief?.(obstacle, hotList));
    rpc.serve(mirror.REFILLED, () => this.exclusively(() => this.log().clearSuspicion()));
    rpc.serve(mirror.REWRITE, (_, body) =>
      this.exclusively(() => this.log().rewrite(this.current().receiver.unpack(body)[0])),
    );
    rpc.serve(
      mirror.RECORDS,
      async ({ first, maxBlocks }) =>
        new WithBody(true as const, packRecords(await this.log().readRecords(first, maxBlocks))),
    );
    rpc.serve(mirror.HEADERS, async ({ first }) => {
      let bytes = 0;
      const headers = (await this.log().readHeaders(first)).map((header) => header.bytes);
      return new WithBody(true as const, [
        Buffer.concat(headers.filter(({ length }) => (bytes += length) <= MAX_HEADER_BYTES)),
      ]);
    });
    rpc.serve(mirror.PROBE, (request) => {
      const { proposal, parts } = this.current();
      return answerProbe(clock, parts.resolveSource(request.uri), request, proposal.timeoutMs);
    });
    void rpc.ended.then(() => this.attached?.replicaLog.detach(this));
  }

  close(reason: Error): void {
    this.rpc.close(reason);
  }

  changed(): void {
    this.attached?.receiver.acknowledge();
  }

  reportDamage(sequence: Sequence): Promise<unknown> {
    return this.rpc.call(
      mirror.DAMAGE,
      { sequence },
      3 * mirror.DISK_CALL_TIMEOUTS * this.current().proposal.timeoutMs,
    );
  }

  private async attach(proposal: Proposal): Promise<{ log?: mirror.CopyState }> {
    if (this.isAttaching) throw malformed('second attach');
    this.isAttaching = true;
    const parts = this.partsOf(proposal.name);
    const replicaLog = parts.replicaLogOf(proposal);
    await parts.voter.fence(proposal);
    return replicaLog.exclusively(() => {
      // A standby may have begun its promotion meanwhile.
      parts.replicaLogOf(proposal);
      this.attached = { proposal, parts, replicaLog, receiver: this.receiverFor(proposal, replicaLog) };
      this.current();
      // Its owner drops it, and may then fill it again. A takeover waits for it, and says why.
      if (replicaLog.unreadable && parts.voter.isInSync(proposal.name)) throw replicaLog.unreadable.error;
      replicaLog.attach(this);
      return { log: replicaLog.log?.volumeId === proposal.volumeId ? replicaLog.state() : undefined };
    });
  }

  /** Checked before every step, for a promise made since must hold at once. */
  private current(): NonNullable<MirrorSession['attached']> {
    const { attached, rpc } = this;
    if (rpc.endReason) throw rpc.endReason;
    if (!attached) throw malformed('call before attach');
    if (attached.parts.voter.promised(attached.proposal.name) !== attached.proposal.epoch)
      throw new BelayError('FENCED', 'the replica has a newer epoch');
    return attached;
  }

  private log(): Log {
    const { log } = this.current().replicaLog;
    if (!log) throw new BelayError('NOT_FOUND', 'the replica has no log of the volume');
    return log;
  }

  private async exclusively(step: (replicaLog: ReplicaLog) => Promise<void>): Promise<void> {
    await this.current().replicaLog.exclusively(() => step(this.current().replicaLog));
    this.changed();
  }

  private receiverFor(proposal: Proposal, replicaLog: ReplicaLog): LogReceiver {
    return new LogReceiver(this.rpc, proposal, {
      log: () => this.log(),
      append(record) {
        // The replicator keeps to the quota. Refusing what is on its way already would only cost a copy.
        if (!replicaLog.log!.append(record, true))
          throw new BelayError('NO_SPACE', "the replica's file system is full");
      },
      advanceMark: (mark, samples) => this.log().advanceMark(mark, samples),
      exclusively: (step) => replicaLog.exclusively(step),
      current: () => replicaLog,
    });
  }
}
