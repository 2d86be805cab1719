import { BelayError, type ErrorCode } from '../src/errors.js';
import { KIB } from '../src/util/units.js';
import { counted, Fields, printable, uint16, uint32 } from './fields.js';
import type { HandshakeStream } from './handshake-stream.js';
import {
  ALLOCATION_CONTEXT,
  EXPORT_NAME_PADDING_BYTES,
  ExportFlag,
  FIRST_ERROR_REPLY,
  GREETING_MAGIC,
  HandshakeFlag,
  Info,
  OLDSTYLE_MAGIC,
  Option,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  protocolError,
  Reply,
} from './protocol.js';
import { decodeStoreReply, encodeStoreMessage, type StoreRequest } from './store-option.js';
import type { StartTls } from './tls.js';

const MAX_REPLY_BYTES = 64 * KIB;
const MAX_MIN_BLOCK_BYTES = 64 * KIB;

const REFUSALS = new Map<number, [code: ErrorCode, meaning: string]>([
  [Reply.ERR_POLICY, ['DENIED', 'The server does not allow it.']],
  [Reply.ERR_TLS_REQD, ['DENIED', 'The server needs TLS: use nbds://.']],
  [Reply.ERR_UNKNOWN, ['NOT_FOUND', 'The server has no such export. `nbdinfo --list` shows its names.']],
  [Reply.ERR_SHUTDOWN, ['UNREACHABLE', 'The server takes no clients now.']],
]);

export interface ExportTerms {
  readonly sizeBytes: number;
  readonly flags: number;
  /** Absent if the server states none. */
  readonly limits?: { readonly minBlockBytes: number; readonly maxPayloadBytes: number };
  /** Present if block status may be asked. */
  readonly contextId?: number;
}

export interface StoreFacts {
  readonly identity: string;
  readonly witness?: string;
}

interface Answer {
  readonly replies: { readonly type: number; readonly data: Buffer }[];
  /** ACK or an error. */
  readonly result: number;
  readonly message: string;
}

/** The client's side of negotiation. Against an old server, the optional steps find nothing. */
export class ClientHandshake {
  private serverFlags = 0;
  private oldstyleTerms: ExportTerms | undefined;

  constructor(
    private readonly stream: HandshakeStream,
    private readonly exportName: string,
  ) {}

  private get takesOptions(): boolean {
    return (this.serverFlags & HandshakeFlag.FIXED_NEWSTYLE) !== 0;
  }

  async greet(startTls: StartTls | undefined): Promise<void> {
    const { stream } = this;
    if (!(await stream.read(8)).equals(GREETING_MAGIC)) {
      throw new BelayError('PROTOCOL', 'It is not an NBD server. Check the port.');
    }
    const style = await stream.read(8);
    if (style.equals(OLDSTYLE_MAGIC)) {
      const fields = await stream.fields(12 + EXPORT_NAME_PADDING_BYTES);
      this.oldstyleTerms = termsOf(fields.uint64(), fields.uint32());
    } else if (style.equals(OPTION_MAGIC)) {
      const known = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;
      this.serverFlags = (await stream.fields(2)).uint16() & known;
      await stream.write(uint32(this.serverFlags));
    } else {
      throw protocolError('its greeting is of an unknown style');
    }
    if (!startTls) return;
    if ((await this.ask(Option.STARTTLS)).result !== Reply.ACK) {
      throw new BelayError('DENIED', 'The server offers no TLS. Turn it on there, or use nbd://.');
    }
    await startTls(stream);
  }

  /** Undefined if the server is not `belay store`. */
  async askStore(request: StoreRequest): Promise<StoreFacts | undefined> {
    const answer = await this.ask(
      Option.STORE,
      encodeStoreMessage({ ...request, exportName: this.exportName }),
    );
    const data = answer.replies.find(({ type }) => type === Reply.STORE)?.data;
    if (!data && request.action === 'describe') return undefined;
    if (!data)
      throw new BelayError('FOREIGN', 'It is no longer belay store. Start that again at this address.');
    const reply = decodeStoreReply(data);
    if ('refusal' in reply) throw new BelayError(reply.refusal, printable(reply.message));
    return reply;
  }

  /** The export's terms, without opening it. */
  async inspect(): Promise<ExportTerms> {
    return termsFrom(await this.askExport(Option.INFO));
  }

  /** Starts transmission. */
  async open(): Promise<ExportTerms> {
    if (this.oldstyleTerms) {
      if (this.exportName === '') return this.oldstyleTerms;
      throw new BelayError('NOT_FOUND', 'The server has no named exports. Leave the name out.');
    }
    const contextId = await this.selectAllocationContext();
    const answer = await this.askExport(Option.GO);
    return {
      ...(answer.result === Reply.ERR_UNSUP ? await this.openByName() : termsFrom(answer)),
      contextId,
    };
  }

  abort(): Promise<void> {
    return this.send(Option.ABORT);
  }

  private async selectAllocationContext(): Promise<number | undefined> {
    if ((await this.ask(Option.STRUCTURED_REPLY)).result !== Reply.ACK) return undefined;
    const query = [counted(this.exportName), uint32(1), counted(ALLOCATION_CONTEXT)];
    const { replies, result } = await this.ask(Option.SET_META_CONTEXT, ...query);
    const context = replies.find(
      ({ type, data }) => type === Reply.META_CONTEXT && data.subarray(4).toString() === ALLOCATION_CONTEXT,
    );
    return result === Reply.ACK ? context?.data.readUInt32BE() : undefined;
  }

  private async openByName(): Promise<ExportTerms> {
    await this.send(Option.EXPORT_NAME, Buffer.from(this.exportName));
    const paddingBytes = this.serverFlags & HandshakeFlag.NO_ZEROES ? 0 : EXPORT_NAME_PADDING_BYTES;
    const fields = await this.stream.fields(10 + paddingBytes);
    return termsOf(fields.uint64(), fields.uint16());
  }

  private askExport(option: number): Promise<Answer> {
    return this.ask(option, counted(this.exportName), uint16(1), uint16(Info.BLOCK_SIZE));
  }

  private async ask(option: number, ...data: Buffer[]): Promise<Answer> {
    const replies: Answer['replies'] = [];
    if (!this.takesOptions) return { replies, result: Reply.ERR_UNSUP, message: '' };
    await this.send(option, ...data);
    for (;;) {
      const header = await this.stream.fields(20);
      if (!header.bytes(8).equals(OPTION_REPLY_MAGIC) || header.uint32() !== option) {
        throw protocolError('a reply does not belong to its option');
      }
      const [type, lengthBytes] = [header.uint32(), header.uint32()];
      if (lengthBytes > MAX_REPLY_BYTES) throw protocolError('a reply to an option is too long');
      const body = await this.stream.read(lengthBytes);
      if (type === Reply.ACK || type >= FIRST_ERROR_REPLY)
        return { replies, result: type, message: printable(body) };
      replies.push({ type, data: body });
    }
  }

  private send(option: number, ...data: Buffer[]): Promise<void> {
    return this.stream.write(OPTION_MAGIC, uint32(option), counted(...data));
  }
}

function termsFrom({ replies, result, message }: Answer): ExportTerms {
  if (result !== Reply.ACK) {
    const [code, meaning] = REFUSALS.get(result) ?? [
      'UNSUPPORTED',
      `The server refused with error ${result - FIRST_ERROR_REPLY}.`,
    ];
    throw new BelayError(code, message ? `${meaning} It says: ${message}` : meaning);
  }
  let terms: ExportTerms | undefined;
  let limits: ExportTerms['limits'];
  for (const { data } of replies.filter(({ type }) => type === Reply.INFO)) {
    const fields = new Fields(data);
    const type = fields.uint16();
    if (type === Info.EXPORT) terms = termsOf(fields.uint64(), fields.uint16());
    if (type === Info.BLOCK_SIZE) limits = limitsFrom(fields);
  }
  if (!terms) throw protocolError('it gave no size for the export');
  // A tail shorter than the minimum block cannot be reached.
  return { ...terms, limits, sizeBytes: terms.sizeBytes - (terms.sizeBytes % (limits?.minBlockBytes ?? 1)) };
}

function termsOf(sizeBytes: number, flags: number): ExportTerms {
  if (!Number.isSafeInteger(sizeBytes)) {
    throw new BelayError(
      'UNSUPPORTED',
      'The export has 8 PiB or more, which is beyond belay. Export a part of it.',
    );
  }
  return { sizeBytes, flags: flags & ExportFlag.HAS_FLAGS ? flags : 0 };
}

function limitsFrom(fields: Fields): ExportTerms['limits'] {
  const [minBlockBytes, , maxPayloadBytes] = fields.list(3, () => fields.uint32());
  if (
    !Number.isInteger(Math.log2(minBlockBytes)) ||
    minBlockBytes > Math.min(MAX_MIN_BLOCK_BYTES, maxPayloadBytes)
  ) {
    throw protocolError('its block sizes make no sense');
  }
  return { minBlockBytes, maxPayloadBytes };
}
