import { rethrowBug } from '../../src/errors.js';
import type { Clock, Timer } from '../../src/host/clock.js';
import type { Method, Rpc } from '../../src/net/rpc.js';
import { MIB } from '../../src/util/units.js';

/**
 * Giving up sends every queued read to the source, and hosts that boot together stall for a while, so a
 * peer may be silent for this long. One that has died is noticed at once.
 */
const TIMEOUT_MS = 1000;
/** For a peer that answers other calls, and not this one. */
const MAX_WAIT_MS = 3000;
/** More would wait in the connection, where a busy peer looks like a slow one. */
const MAX_AWAITED_BYTES = 2 * MIB;
/** After this the connection is closed, and the peer leaves the ring until it answers again. */
export const CALL_TIMEOUT_MS = 5000;

export interface Answer<Reply> {
  readonly reply: Reply;
  readonly body: Buffer;
}

export interface AskOptions {
  readonly body?: Buffer;
  /** The size of the reply, if it is large. */
  readonly replyBytes?: number;
}

/** A host that this one can call, for as long as one connection lasts. No call rejects. */
export interface Peer {
  readonly id: string;
  /** For calls that a client waits on. Undefined comes quickly if the peer is slow, or the call fails. */
  ask<Request, Reply>(
    called: Method<Request, Reply>,
    request: Request,
    options?: AskOptions,
  ): Promise<Answer<Reply> | undefined>;
  /** For calls that must arrive. If one fails, the connection ends, and both sides start afresh. */
  tell<Request, Reply>(called: Method<Request, Reply>, request: Request): Promise<Reply | undefined>;
}

export class RemotePeer implements Peer {
  private lastHeardMs = -Infinity;
  /** Calls that were given up on and are still open. While there are any, nobody waits for this peer. */
  private overdue = 0;
  private awaitedBytes = 0;
  /** Bounded by the reads that this host has in flight. */
  private readonly held: (() => void)[] = [];

  constructor(
    readonly id: string,
    private readonly rpc: Rpc,
    private readonly clock: Clock,
  ) {}

  async ask<Request, Reply>(
    called: Method<Request, Reply>,
    request: Request,
    { body, replyBytes = 0 }: AskOptions = {},
  ): Promise<Answer<Reply> | undefined> {
    while (replyBytes > 0 && this.awaitedBytes >= MAX_AWAITED_BYTES) {
      await new Promise<void>((resolve) => this.held.push(resolve));
    }
    this.awaitedBytes += replyBytes;
    this.letOneGo();
    try {
      if (this.overdue > 0) return undefined;
      return await this.withTimeout(this.rpc.fetch(called, request, CALL_TIMEOUT_MS, body && [body]));
    } finally {
      this.awaitedBytes -= replyBytes;
      this.letOneGo();
    }
  }

  tell<Request, Reply>(called: Method<Request, Reply>, request: Request): Promise<Reply | undefined> {
    return this.rpc.call(called, request, CALL_TIMEOUT_MS).catch(this.rpc.fail);
  }

  private letOneGo(): void {
    if (this.awaitedBytes < MAX_AWAITED_BYTES) this.held.shift()?.();
  }

  private withTimeout<T>(call: Promise<T>): Promise<T | undefined> {
    const { clock } = this;
    const startedMs = clock.nowMs();
    return new Promise((resolve) => {
      let isOverdue = false;
      let timer: Timer | undefined;
      const check = (): void => {
        const untilMs = Math.min(Math.max(startedMs, this.lastHeardMs) + TIMEOUT_MS, startedMs + MAX_WAIT_MS);
        const leftMs = untilMs - clock.nowMs();
        // If this process was the slow one, the answer is waiting in the socket: look there first.
        if (leftMs > 0) return void (timer = clock.after(leftMs, () => (timer = clock.after(0, check))));
        isOverdue = true;
        this.overdue++;
        resolve(undefined);
      };
      check();
      void call
        .catch((error) => void rethrowBug(error))
        .then((answer) => {
          timer?.cancel();
          if (isOverdue) this.overdue--;
          resolve(answer);
          if (answer) this.lastHeardMs = clock.nowMs();
        });
    });
  }
}
