import { BLOCK_BYTES, type BlockDevice, type DeviceInfo } from '../src/block-device.js';
import { BelayError, hasCode, messageOf, rethrowBug } from '../src/errors.js';
import { KIB } from '../src/util/units.js';
import { counted, Fields, printable, uint16, uint32, uint64 } from './fields.js';
import type { HandshakeStream } from './handshake-stream.js';
import {
  ALLOCATION_CONTEXT,
  ALLOCATION_CONTEXT_ID,
  EXPORT_NAME_PADDING_BYTES,
  ExportFlag,
  GREETING_MAGIC,
  HandshakeFlag,
  Info,
  MAX_PAYLOAD_BYTES,
  Option,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  protocolError,
  Reply,
} from './protocol.js';
import type { StartTls } from './tls.js';

const MAX_OPTION_BYTES = 32 * KIB;

export interface Listing {
  readonly name: string;
  readonly description?: string;
}

export interface Opened extends Listing {
  readonly device: BlockDevice;
  /** Tells the export from a later one of the same name. */
  readonly token: object;
}

/** The server, as one client's negotiation sees it. */
export interface Offer {
  /** If present, nothing else is served before TLS. */
  readonly startTls?: StartTls;
  list(): Listing[];
  open(name: string): Promise<Opened | undefined>;
  answerStoreOption?(data: Buffer): Promise<Buffer>;
}

export interface Agreement extends Opened {
  readonly structured: boolean;
  readonly allocationContext: boolean;
}

/** The server's side of fixed newstyle negotiation. */
export class ServerHandshake {
  private option = 0;
  private padded = true;
  private structured = false;
  /** The name under which the client selected the allocation context. */
  private contextExport: string | undefined;

  constructor(
    private readonly stream: HandshakeStream,
    private readonly offer: Offer,
  ) {}

  /** Undefined if the client leaves politely. */
  async negotiate(): Promise<Agreement | undefined> {
    const { stream } = this;
    const offered = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;
    await stream.write(GREETING_MAGIC, OPTION_MAGIC, uint16(offered));
    const flags = (await stream.fields(4)).uint32();
    if (flags & ~offered) throw protocolError('the client set flags that were not offered');
    this.padded = !(flags & HandshakeFlag.NO_ZEROES);
    for (;;) {
      const data = await this.readOption();
      if (this.option === Option.ABORT) return void (await this.reply(Reply.ACK));
      if (this.option === Option.EXPORT_NAME) return this.exportName(data?.toString());
      const agreement = await this.answer(data);
      if (agreement) return agreement;
    }
  }

  /** Undefined for data that is too long, which is skipped. */
  private async readOption(): Promise<Buffer | undefined> {
    const header = await this.stream.fields(16);
    if (!header.bytes(8).equals(OPTION_MAGIC)) throw protocolError('an option has the wrong magic');
    this.option = header.uint32();
    const lengthBytes = header.uint32();
    if (lengthBytes <= MAX_OPTION_BYTES) return this.stream.read(lengthBytes);
    for (let left = lengthBytes; left > 0; left -= MAX_OPTION_BYTES) {
      await this.stream.read(Math.min(left, MAX_OPTION_BYTES));
    }
    return undefined;
  }

  private get lacksTls(): boolean {
    return this.offer.startTls !== undefined && !this.stream.encrypted;
  }

  private async answer(data: Buffer | undefined): Promise<Agreement | void> {
    if (this.lacksTls && this.option !== Option.STARTTLS) {
      return this.reply(Reply.ERR_TLS_REQD, 'This server needs TLS: use nbds://.');
    }
    if (this.option === Option.SET_META_CONTEXT) this.contextExport = undefined;
    if (!data) return this.reply(Reply.ERR_TOO_BIG, `An option holds at most ${MAX_OPTION_BYTES} bytes.`);
    if (this.option === Option.STARTTLS) return this.startTls(data);
    try {
      return await this.dispatch(data);
    } catch (error) {
      rethrowBug(error);
      return this.reply(refusalOf(error), messageOf(error));
    }
  }

  private async dispatch(data: Buffer): Promise<Agreement | void> {
    const fields = new Fields(data);
    switch (this.option) {
      case Option.LIST:
        fields.finish();
        for (const { name, description } of this.offer.list()) {
          await this.reply(Reply.SERVER, counted(name), description ?? '');
        }
        return this.reply(Reply.ACK);
      case Option.STRUCTURED_REPLY:
        fields.finish();
        this.structured = true;
        return this.reply(Reply.ACK);
      case Option.INFO:
      case Option.GO:
        return this.describe(fields);
      case Option.LIST_META_CONTEXT:
      case Option.SET_META_CONTEXT:
        return this.metaContexts(fields);
      case Option.STORE:
        if (!this.offer.answerStoreOption) break;
        await this.reply(Reply.STORE, await this.offer.answerStoreOption(data));
        return this.reply(Reply.ACK);
    }
    return this.reply(Reply.ERR_UNSUP);
  }

  private async startTls(data: Buffer): Promise<void> {
    if (!this.offer.startTls) return this.reply(Reply.ERR_POLICY, 'This server has no TLS: use nbd://.');
    if (this.stream.encrypted || data.length > 0) return this.reply(Reply.ERR_INVALID);
    await this.reply(Reply.ACK);
    await this.offer.startTls(this.stream);
  }

  private async describe(fields: Fields): Promise<Agreement | undefined> {
    const name = fields.countedText();
    const wanted = fields.list(fields.uint16(), () => fields.uint16());
    fields.finish();
    const opened = await this.open(name);
    await this.reply(Reply.INFO, uint16(Info.EXPORT), this.sizeAndFlags(opened.device.info));
    if (wanted.includes(Info.NAME)) await this.reply(Reply.INFO, uint16(Info.NAME), opened.name);
    if (wanted.includes(Info.DESCRIPTION) && opened.description) {
      await this.reply(Reply.INFO, uint16(Info.DESCRIPTION), opened.description);
    }
    await this.reply(Reply.INFO, uint16(Info.BLOCK_SIZE), ...[1, BLOCK_BYTES, MAX_PAYLOAD_BYTES].map(uint32));
    await this.reply(Reply.ACK);
    return this.option === Option.GO ? this.agree(name, opened) : undefined;
  }

  /** This option has no way to refuse but hanging up. */
  private async exportName(name: string | undefined): Promise<Agreement> {
    if (this.lacksTls) throw new BelayError('DENIED', 'The client did not start TLS.');
    if (name === undefined) throw protocolError('an export name is too long');
    const opened = await this.open(name);
    const padding = Buffer.alloc(this.padded ? EXPORT_NAME_PADDING_BYTES : 0);
    await this.stream.write(this.sizeAndFlags(opened.device.info), padding);
    return this.agree(name, opened);
  }

  private async metaContexts(fields: Fields): Promise<void> {
    const selects = this.option === Option.SET_META_CONTEXT;
    const name = fields.countedText();
    const queries = fields.list(fields.uint32(), () => fields.countedText());
    fields.finish();
    if (selects && !this.structured)
      return this.reply(Reply.ERR_INVALID, 'Ask for structured replies first.');
    const listsAll = !selects && (queries.length === 0 || queries.includes('base:'));
    if (listsAll || queries.includes(ALLOCATION_CONTEXT)) {
      if (selects) this.contextExport = name;
      await this.reply(Reply.META_CONTEXT, uint32(selects ? ALLOCATION_CONTEXT_ID : 0), ALLOCATION_CONTEXT);
    }
    await this.reply(Reply.ACK);
  }

  private async open(name: string): Promise<Opened> {
    const opened = await this.offer.open(name);
    if (opened) return opened;
    throw new BelayError(
      'NOT_FOUND',
      `There is no export "${printable(name)}". \`nbdinfo --list\` shows the names.`,
    );
  }

  /** Not by a spread, which gives each connection's a new shape, and has the requests' path compiled again. */
  private agree(asked: string, { name, device, token }: Opened): Agreement {
    return {
      name,
      device,
      token,
      structured: this.structured,
      allocationContext: this.contextExport === asked,
    };
  }

  private sizeAndFlags({ sizeBytes, readOnly, canPunch }: DeviceInfo): Buffer {
    let flags =
      ExportFlag.HAS_FLAGS | ExportFlag.SEND_FLUSH | ExportFlag.SEND_CACHE | ExportFlag.CAN_MULTI_CONN;
    if (this.structured) flags |= ExportFlag.SEND_DF;
    if (readOnly) flags |= ExportFlag.READ_ONLY;
    else flags |= ExportFlag.SEND_FUA | ExportFlag.SEND_TRIM | ExportFlag.SEND_WRITE_ZEROES;
    if (!readOnly && canPunch) flags |= ExportFlag.SEND_FAST_ZERO;
    return Buffer.concat([uint64(sizeBytes), uint16(flags)]);
  }

  private reply(type: number, ...data: (Buffer | string)[]): Promise<void> {
    return this.stream.write(OPTION_REPLY_MAGIC, uint32(this.option), uint32(type), counted(...data));
  }
}

function refusalOf(error: unknown): number {
  if (hasCode(error, 'PROTOCOL')) return Reply.ERR_INVALID;
  if (hasCode(error, 'NOT_FOUND')) return Reply.ERR_UNKNOWN;
  // The one refusal that tells a client to try again later.
  return Reply.ERR_SHUTDOWN;
}
