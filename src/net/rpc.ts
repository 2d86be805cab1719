import { z } from 'zod';
import { BelayError, type ErrorCode, messageOf, rethrowBug, toError } from '../errors.js';
import type { Clock, Timer } from '../host/clock.js';
import type { Channel } from '../host/transport.js';
import { parseJson } from '../util/text.js';
import { MIB } from '../util/units.js';

// A message is kind:1, JSON length:4, JSON, body. Kinds from FIRST_RAW_KIND on belong to the service.
const CALL = 1;
const REPLY = 2;
const FAILURE = 3;
export const FIRST_RAW_KIND = 16;
const PREFIX_BYTES = 5;
const MAX_JSON_BYTES = MIB;
/** In each direction. */
const MAX_OPEN_CALLS = 1024;
/** A peer that lets this much go unread is cut off. */
const MAX_QUEUED_BYTES = 64 * MIB;
export const NO_BODY = Buffer.alloc(0);

const envelopeSchema = z.object({ id: z.number(), method: z.string().optional(), value: z.unknown() });
const failureSchema = z.object({ code: z.string().max(40), message: z.string().max(4096) });

/** The request and the reply of calls that carry nothing. */
export const nothing = z.object({});
export const done = z.literal(true);

export interface Method<Request, Reply> {
  readonly name: string;
  readonly request: z.ZodType<Request>;
  readonly reply: z.ZodType<Reply>;
}

export function method<Request, Reply>(
  name: string,
  request: z.ZodType<Request>,
  reply: z.ZodType<Reply>,
): Method<Request, Reply> {
  return { name, request, reply };
}

/** What a handler returns to send bytes along with its reply. */
export class WithBody<Reply> {
  constructor(
    readonly reply: Reply,
    readonly body: readonly Buffer[],
  ) {}
}

/** A handler whose reply is `done` need not return it. */
export type Answer<Reply> = Reply | WithBody<Reply> | (Reply extends true ? void : never);

interface OpenCall {
  readonly timer: Timer;
  resolve(value: unknown, body: Buffer): void;
  reject(error: Error): void;
}

/** Calls in both directions over one channel. Whatever arrives is checked against its schema. */
export class Rpc {
  readonly ended: Promise<Error>;
  endReason: Error | undefined;
  private announceEnd!: (reason: Error) => void;
  private readonly handlers = new Map<string, (value: unknown, body: Buffer) => unknown>();
  private readonly calls = new Map<number, OpenCall>();
  private onRaw: ((message: Buffer) => void) | undefined;
  private nextId = 0;
  private serving = 0;

  constructor(
    readonly channel: Channel,
    private readonly clock: Clock,
  ) {
    this.ended = new Promise((resolve) => (this.announceEnd = resolve));
    channel.listen({ message: (message) => this.receive(message), closed: (reason) => this.close(reason) });
  }

  /** Register handlers in the same turn as the constructor. The body is the handler's to keep. */
  serve<Request, Reply>(
    { name, request }: Method<Request, Reply>,
    handle: (request: Request, body: Buffer) => Answer<Reply> | Promise<Answer<Reply>>,
  ): void {
    this.handlers.set(name, (value, body) => handle(checked(request, value, name), body));
  }

  /** `handle` gets the service's own messages, lent for the call. If it throws, the channel closes. */
  serveRaw(handle: (message: Buffer) => void): void {
    this.onRaw = handle;
  }

  async call<Request, Reply>(
    called: Method<Request, Reply>,
    request: Request,
    timeoutMs: number,
    body: readonly Buffer[] = [],
  ): Promise<Reply> {
    return (await this.fetch(called, request, timeoutMs, body)).reply;
  }

  /** Like `call`, for replies with a body. A call that times out closes the channel. */
  async fetch<Request, Reply>(
    { name, reply }: Method<Request, Reply>,
    request: Request,
    timeoutMs: number,
    body: readonly Buffer[] = [],
  ): Promise<{ reply: Reply; body: Buffer }> {
    if (this.endReason) throw this.endReason;
    if (this.calls.size >= MAX_OPEN_CALLS)
      throw new BelayError('TIMEOUT', 'the peer has too many open calls');
    const id = this.nextId++;
    const answer = await new Promise<{ value: unknown; body: Buffer }>((resolve, reject) => {
      const timer = this.clock.after(timeoutMs, () =>
        this.close(new BelayError('TIMEOUT', `the peer did not answer within ${Math.round(timeoutMs)} ms`)),
      );
      this.calls.set(id, { timer, reject, resolve: (value, body) => resolve({ value, body }) });
      this.send(CALL, { id, method: name, value: request }, body);
    });
    return { reply: checked(reply, answer.value, name), body: answer.body };
  }

  close(reason: Error = new BelayError('CLOSED', 'the connection was closed')): void {
    if (this.endReason) return;
    this.endReason = reason;
    this.channel.close();
    for (const call of this.calls.values()) {
      call.timer.cancel();
      call.reject(reason);
    }
    this.calls.clear();
    this.announceEnd(reason);
  }

  /** For `catch`: an operating error ends the connection. */
  readonly fail = (error: unknown): undefined => {
    rethrowBug(error);
    this.close(toError(error));
  };

  private send(kind: number, envelope: z.infer<typeof envelopeSchema>, body: readonly Buffer[] = []): void {
    if (this.endReason) return;
    if (this.channel.queuedBytes > MAX_QUEUED_BYTES) {
      return this.close(new BelayError('TIMEOUT', 'the peer does not read what it is sent'));
    }
    const json = JSON.stringify(envelope);
    const head = Buffer.allocUnsafe(PREFIX_BYTES + Buffer.byteLength(json));
    head[0] = kind;
    head.writeUInt32LE(head.write(json, PREFIX_BYTES), 1);
    this.channel.send([head, ...body]);
  }

  private receive(message: Buffer): void {
    if (this.endReason) return;
    try {
      if (message[0] >= FIRST_RAW_KIND && this.onRaw) this.onRaw(message);
      else this.receiveJson(message);
    } catch (error) {
      this.fail(error);
    }
  }

  private receiveJson(message: Buffer): void {
    const kind = message[0];
    const jsonBytes = message.length < PREFIX_BYTES ? Infinity : message.readUInt32LE(1);
    const end = PREFIX_BYTES + jsonBytes;
    if (kind < CALL || kind > FAILURE || jsonBytes > MAX_JSON_BYTES || end > message.length) {
      throw malformed('message');
    }
    const json = parseJson(message.toString('utf8', PREFIX_BYTES, end));
    const { id, method: name, value } = checked(envelopeSchema, json, 'message');
    const body = end === message.length ? NO_BODY : Buffer.from(message.subarray(end));
    if (kind === CALL) {
      if (this.serving >= MAX_OPEN_CALLS)
        throw new BelayError('PROTOCOL', 'the peer made too many calls at once');
      return void this.answer(id, name ?? '', value, body);
    }
    const call = this.calls.get(id);
    if (!call) throw malformed('reply');
    const failure = kind === FAILURE ? checked(failureSchema, value, 'failure') : undefined;
    this.calls.delete(id);
    call.timer.cancel();
    if (failure) call.reject(new BelayError(failure.code as ErrorCode, failure.message));
    else call.resolve(value, body);
  }

  private async answer(id: number, name: string, value: unknown, body: Buffer): Promise<void> {
    this.serving++;
    try {
      const handle = this.handlers.get(name);
      if (!handle) throw new BelayError('UNSUPPORTED', 'the peer does not know this call');
      const answer = await handle(value, body);
      if (answer instanceof WithBody) this.send(REPLY, { id, value: answer.reply }, answer.body);
      else this.send(REPLY, { id, value: answer === undefined ? true : answer });
    } catch (error) {
      rethrowBug(error);
      const code = error instanceof BelayError ? error.code : 'IO';
      this.send(FAILURE, { id, value: { code, message: messageOf(error).slice(0, 4096) } });
    } finally {
      this.serving--;
    }
  }
}

function checked<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const result = schema.safeParse(value);
  if (!result.success) throw malformed(what);
  return result.data;
}

export function malformed(what: string): BelayError {
  return new BelayError('PROTOCOL', `the peer sent a malformed ${what}`);
}
