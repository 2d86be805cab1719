import type { VolumeRecord } from '../../heartbeat/volume-record.js';
import { BelayError, hasCode, messageOf, rethrowBug, toError } from '../../src/errors.js';
import { checkFacts } from '../../src/source/fingerprint.js';
import { isSameSource } from '../folder/cache-folder.js';
import type { ShareContext } from './context.js';
import { Uplink } from './uplink.js';

/** Shares of the heartbeat timeout: how long a hint is trusted alone, and the waits after a failure. */
const HINT_SHARE = 1 / 6;
const CONNECT_SHARE = 1 / 12;
const CAMPAIGN_SHARE = 1 / 2;
/** A start gives a silent owner of a shared volume this many heartbeat timeouts to appear. */
const RETRY_TIMEOUTS = 2;

/** Where the volume's owner is thought to be. */
export interface OwnerHint {
  readonly address: string;
  readonly volumeId: string;
}

export interface DiscoveryParts {
  /** This host's own try for the volume, while there is one. */
  campaign():
    { readonly foundRecord: VolumeRecord | undefined; readonly problem: string | undefined } | undefined;
  joined(uplink: Uplink): void;
  /** Ends the volume on this host. */
  giveUp(error: Error): void;
}

/** A time without an owner. It connects to wherever one may be, and says when this host should campaign itself. */
export class Discovery {
  private hint: OwnerHint | undefined;
  private refusal: string | undefined;
  private connectProblem: string | undefined;
  private campaignMs: number;
  private readonly retryUntilMs: number;
  private readonly nextConnectMs = new Map<string, number>();
  private isOver = false;

  constructor(
    private readonly context: ShareContext,
    hint: OwnerHint | undefined,
    private readonly parts: DiscoveryParts,
  ) {
    this.hint = hint?.address === context.hooks.service.address ? undefined : hint;
    this.campaignMs = this.hint ? this.after(HINT_SHARE) : 0;
    this.retryUntilMs = this.after(RETRY_TIMEOUTS);
    this.tick();
  }

  get mayCampaign(): boolean {
    return this.after(0) >= this.campaignMs;
  }

  get problem(): string {
    const waitingFor = this.parts.campaign()?.problem ?? this.refusal ?? 'looking for the owner';
    return this.connectProblem ? `${waitingFor} (${this.connectProblem})` : waitingFor;
  }

  tick(): void {
    const record = this.parts.campaign()?.foundRecord;
    try {
      if (record) this.hint = this.hintFrom(record);
    } catch (error) {
      this.connectProblem = messageOf(error);
      return this.refused(error);
    }
    if (this.hint && this.after(0) >= (this.nextConnectMs.get(this.hint.address) ?? 0))
      void this.connect(this.hint);
  }

  campaignRefused(error: Error): void {
    // The host that the record names may be about to win its epoch.
    const isEarly = this.parts.campaign()?.foundRecord?.sharing && this.after(0) < this.retryUntilMs;
    if (isEarly && hasCode(error, 'OWNED')) this.refusal = error.message;
    else this.refused(error);
    this.campaignMs = this.after(CAMPAIGN_SHARE);
  }

  end(): void {
    this.isOver = true;
  }

  private after(timeouts: number): number {
    const { host, settings } = this.context.volume;
    return host.clock.nowMs() + timeouts * settings.heartbeatTimeoutMs;
  }

  private hintFrom(record: VolumeRecord): OwnerHint | undefined {
    const { name, volumeId, sharing, replicator, state, source } = record;
    const { folder, probed, isReady } = this.context.volume;
    const { uri } = this.context.volume.source;
    if (!sharing || state !== 'owned' || replicator?.id === folder.data.id) return undefined;
    if (sharing.address === this.context.hooks.service.address) return undefined;
    if (!isSameSource(source, uri, probed.facts)) {
      throw new BelayError(
        'FOREIGN',
        `the volume ${name} caches ${source.uri}, not ${uri}. Give every host the same --source, or choose another --name.`,
      );
    }
    if (!isReady) checkFacts(uri, source, probed.facts);
    return { address: sharing.address, volumeId };
  }

  /** Once there are clients, they wait: the owner may come back, or the operator may step in. */
  private refused(error: unknown): void {
    rethrowBug(error);
    this.refusal = messageOf(error);
    if (!this.context.volume.isReady || hasCode(error, 'IO')) this.parts.giveUp(toError(error));
  }

  /** Addresses are tried side by side: a dead owner's may stay silent for longer than the new owner waits. */
  private async connect({ address, volumeId }: OwnerHint): Promise<void> {
    this.nextConnectMs.set(address, Infinity);
    try {
      const uplink = await Uplink.join(this.context, address, volumeId);
      if (this.isOver) uplink.giveUp();
      else this.parts.joined(uplink);
    } catch (error) {
      rethrowBug(error);
      this.connectProblem = `${address}: ${messageOf(error)}`;
      if (this.refusal === undefined) this.campaignMs = 0;
      if (!this.isOver && hasCode(error, 'DENIED', 'NEWER_FORMAT', 'NO_SPACE', 'FOREIGN'))
        this.refused(error);
      this.nextConnectMs.set(address, this.after(CONNECT_SHARE));
    }
  }
}
