import type { BlockDevice } from '../block-device.js';

/** What stops a former owner's late write, strongest first. */
export const FENCES = ['epoch', 'reservation', 'command', 'lease'] as const;
export type Fence = (typeof FENCES)[number];

export interface Claim {
  /** 16 hex digits. A source that can be fenced is bound to one volume until that one releases it. */
  readonly volumeId: string;
  readonly epoch: number;
  /** Take the source although another belay volume has it. Only --discard-dirty and `recover --force` set this. */
  readonly seize?: boolean;
  /**
   * True for a replicator's first claim with an empty log: it brings no earlier data, dirty or cached. Only such a
   * claim lets a volume back onto a source that was seized from it. Takeovers and older releases leave it out.
   */
  readonly fresh?: boolean;
}

export interface SessionOptions {
  /**
   * Fences out every earlier session of this or a lower epoch before `open` settles. Rejects with FENCED
   * if the source has seen a higher one, and FOREIGN if it is someone else's. With no claim, nothing on
   * the source is changed by opening.
   */
  readonly claim?: Claim;
  /** Sees the disk before it is claimed, and throws if it is the wrong one. */
  readonly check?: (facts: SourceFacts) => void;
  /** Asked directly before each command goes on the wire. False destroys the session with NO_LEASE. */
  readonly maySend?: () => boolean;
  /** How long the source may answer nothing at all, while requests wait, before the session ends with TIMEOUT. */
  readonly maxSilenceMs?: () => number;
  /**
   * Another `open` follows soon. If the connection can serve for that one too, `close` keeps it for a few seconds:
   * some servers exit when their first client leaves.
   */
  readonly isProbe?: boolean;
}

export interface SourceFacts {
  readonly sizeBytes: number;
  /** Tells this disk from any other, wherever it is reached from. Absent where the source offers none. */
  readonly identity?: string;
  /** A name that other disks may have too. It only matches an identity that an earlier release stored. */
  readonly weakIdentity?: string;
  /** The peer address of the witness that `belay store` runs beside its export. */
  readonly witness?: string;
}

/**
 * One connection to a source. It never reconnects: once it has ended, every request rejects, and writes
 * that were not flushed on it count as lost. Silence ends it, and so does a flush that fails. Any other error
 * that the source reports fails that request alone.
 */
export interface SourceSession extends BlockDevice {
  readonly facts: SourceFacts;
  readonly fence: Fence;
  /** Sentences about settings of the source that weaken a promise, each with the setting to change. */
  readonly warnings?: readonly string[];
  /** Resolves, with the reason, when the session has ended in any way. */
  readonly ended: Promise<Error>;
  /** Ends the session if its name leads to another disk now, or to one of another size. Only files need it. */
  revalidate?(): Promise<void>;
  /** Gives the claim up, so that others may use the source. `close` alone keeps it. */
  release(): Promise<void>;
  /** Resets the connection at once, so that queued bytes die. */
  destroy(reason: Error): void;
}

export interface SourceConnector {
  /** The URI without secrets: safe to log and to store. */
  readonly uri: string;
  open(options?: SessionOptions): Promise<SourceSession>;
  /** Has `belay store` grow its file. False if the server is another. */
  enlarge?(sizeBytes: number): Promise<boolean>;
}

/** Throws BAD_SETTING for a malformed URI, and DENIED for one that this host may not use. */
export type ResolveSource = (uri: string) => SourceConnector;
