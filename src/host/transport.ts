/** No peer message is larger. A channel that is sent a larger one closes with PROTOCOL. */
export const MAX_MESSAGE_BYTES = 8 * 2 ** 20;

/** An ordered, reliable stream of messages between two authenticated peers. */
export interface Channel {
  /** Sends the parts as one message, and keeps no reference to them. Does nothing once closed. */
  send(parts: readonly Buffer[]): void;
  /** Sent, but not yet taken by the operating system. Senders bound this. */
  readonly queuedBytes: number;
  /** Nothing is delivered before this is called, once. */
  listen(listener: ChannelListener): void;
  /** Drops what is queued. The listener's `closed` follows, later. */
  close(): void;
}

export interface ChannelListener {
  /** The buffer is lent for the length of the call. */
  message(message: Buffer): void;
  /** Called once, however the channel ended. */
  closed(reason: Error): void;
}

export interface Service {
  /** Lower-case letters. */
  readonly name: string;
  /** Peers that differ in this refuse each other with NEWER_FORMAT. */
  readonly version: number;
  /** Carries block data, and so takes the path with the fewest copies. */
  readonly bulk: boolean;
}

export interface PeerServer {
  /** With the real port, where port 0 was asked for. */
  readonly address: string;
  offer(service: Service, accept: (channel: Channel) => void): void;
  /** Closes every accepted channel too. */
  close(): Promise<void>;
}

/** Addresses are `HOST:PORT` or `unix:PATH`. */
export interface Transport {
  /** Settles in bounded time. Rejects with UNREACHABLE, DENIED, NOT_FOUND (no such service) or NEWER_FORMAT. */
  connect(address: string, service: Service): Promise<Channel>;
  listen(address: string): Promise<PeerServer>;
}
