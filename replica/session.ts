import type { Bid } from '../heartbeat/ballot.js';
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
import type { Attachment, Holding } from './replica-log.js';

const MAX_HEADER_BYTES = 2 * MIB;

export interface SessionParts {
  readonly host: Host;
  readonly voter: Voter;
  readonly resolveSource: ResolveSource;
  /** Throws if this peer holds no data. */
  holdingOf(volumeId: string): Holding;
  /** A log was made. */
  reshare(): void;
}

/** A replica's end of one mirror connection. */
export class MirrorSession implements Attachment {
  private attached:
    { readonly bid: Bid; readonly holding: Holding; readonly receiver: LogReceiver } | undefined;
  private isAttaching = false;

  constructor(
    private readonly rpc: Rpc,
    private readonly parts: SessionParts,
  ) {
    rpc.serve(mirror.ATTACH, (bid) => this.attach(bid));
    rpc.serve(mirror.WIPE, ({ mark }) =>
      this.inTurn((holding) => holding.wipe(mark).then(() => parts.reshare())),
    );
    rpc.serve(mirror.REFILLED, () => this.inTurn(() => this.log().clearSuspicion()));
    rpc.serve(mirror.REWRITE, (_, body) =>
      this.inTurn(() => this.log().rewrite(this.current().receiver.unpack(body)[0])),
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
      const { timeoutMs } = this.current().bid;
      return answerProbe(parts.host.clock, parts.resolveSource(request.uri), request, timeoutMs);
    });
    void rpc.ended.then(() => this.attached?.holding.detach(this));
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
      3 * mirror.DISK_CALL_TIMEOUTS * this.current().bid.timeoutMs,
    );
  }

  private async attach(bid: Bid): Promise<{ log?: mirror.CopyState }> {
    if (this.isAttaching) throw malformed('second attach');
    this.isAttaching = true;
    const holding = this.parts.holdingOf(bid.volumeId);
    await this.parts.voter.fence(bid);
    return holding.inTurn(() => {
      this.attached = { bid, holding, receiver: this.receiverFor(bid, holding) };
      this.current();
      // Its owner drops it, and may then fill it again. A takeover waits for it, and says why.
      if (holding.unreadable && this.parts.voter.isInSync(bid.name)) throw holding.unreadable.error;
      holding.attach(this);
      return { log: holding.state() };
    });
  }

  /** Checked before every step, for a promise made since must hold at once. */
  private current(): NonNullable<MirrorSession['attached']> {
    const { attached, rpc } = this;
    if (rpc.endReason) throw rpc.endReason;
    if (!attached) throw malformed('call before attach');
    if (this.parts.voter.promised(attached.bid.name) !== attached.bid.epoch)
      throw new BelayError('FENCED', 'the replica has a newer epoch');
    return attached;
  }

  private log(): Log {
    const { log } = this.current().holding;
    if (!log) throw new BelayError('NOT_FOUND', 'the replica has no log of the volume');
    return log;
  }

  private async inTurn(step: (holding: Holding) => Promise<void>): Promise<true> {
    await this.current().holding.inTurn(() => step(this.current().holding));
    this.changed();
    return true;
  }

  private receiverFor(bid: Bid, holding: Holding): LogReceiver {
    return new LogReceiver(this.rpc, bid, {
      log: () => this.log(),
      append(record) {
        // The replicator keeps to the quota. Refusing what is on its way already would only cost a copy.
        if (!holding.log!.append(record, true))
          throw new BelayError('NO_SPACE', "the replica's file system is full");
      },
      advanceMark: (mark, samples) => this.log().advanceMark(mark, samples),
      inTurn: (step) => holding.inTurn(step),
      holds: () => holding,
    });
  }
}
