import { once } from 'node:events';
import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';

export const OPCODE = {
  ready: 0x00,
  inquiry: 0x12,
  mode: 0x1a,
  flush: 0x35,
  unmap: 0x42,
  reserveIn: 0x5e,
  reserveOut: 0x5f,
  read: 0x88,
  write: 0x8a,
  writeSame: 0x93,
  capacity: 0x9e,
  luns: 0xa0,
};
const NO_TAG = 0xffffffff;

export function sense(key, code, format = 0x70) {
  const bytes = Buffer.alloc(20);
  bytes.writeUInt16BE(18);
  bytes[2] = format;
  bytes[format >= 0x72 ? 3 : 4] = key;
  bytes.writeUInt16BE(code, format >= 0x72 ? 4 : 14);
  return { status: 2, sense: bytes };
}

/** Bytes of this length, with hex strings at these offsets. */
export function bytesWith(lengthBytes, fields = {}) {
  const bytes = Buffer.alloc(lengthBytes);
  for (const [at, hex] of Object.entries(fields)) bytes.write(hex, Number(at), 'hex');
  return bytes;
}

const hex32 = (value) => (value >>> 0).toString(16).padStart(8, '0');

/** One connection. It shares no code with the initiator, so that the two cannot share a mistake. */
class Link {
  statSn = 0xfffffffa;
  expCmdSn = 0;
  private unread = Buffer.alloc(0);
  private readonly writes = new Map();

  constructor(
    readonly socket,
    readonly target,
  ) {
    socket.on('error', () => {}).on('data', (chunk) => this.read(chunk));
  }

  /** `fields` are hex strings by offset. */
  send(opcode, flags, tag, fields = {}, data = Buffer.alloc(0), takesStatSn = true) {
    const numbers = [this.statSn, this.expCmdSn, this.expCmdSn + this.target.window - 1];
    const header = bytesWith(48, { 16: hex32(tag), 24: numbers.map(hex32).join(''), ...fields });
    header.set([opcode, flags]);
    header.writeUIntBE(data.length, 5, 3);
    if (takesStatSn) this.statSn = (this.statSn + 1) >>> 0;
    this.target.transmit(this.socket, Buffer.concat([header, data, Buffer.alloc(-data.length & 3)]));
  }

  ping(fields = { 20: hex32(NO_TAG) }) {
    this.send(0x20, 0x80, NO_TAG, fields, undefined, false);
  }

  event(code, data?) {
    this.send(0x32, 0x80, NO_TAG, { 36: hex32(code << 24) }, data);
  }

  private read(chunk) {
    this.unread = Buffer.concat([this.unread, chunk]);
    while (this.unread.length >= 48) {
      const { unread } = this;
      const dataEnd = 48 + unread.readUIntBE(5, 3);
      if (unread.length < ((dataEnd + 3) & ~3)) return;
      this.unread = unread.subarray((dataEnd + 3) & ~3);
      this.receive(unread.subarray(0, 48), unread.subarray(48, dataEnd));
    }
  }

  private receive(header, data) {
    const [opcode, tag] = [header[0] & 0x3f, header.readUInt32BE(16)];
    this.target.pdus.push({ opcode, header, data });
    if (opcode === 0x03) this.logIn(header, data, tag);
    if (opcode === 0x04) this.target.onText(this, header, tag);
    if (opcode === 0x06) this.send(0x26, 0x80, tag);
    if (opcode === 0x05) this.collect(this.writes.get(tag), data, header[1] & 0x80);
    if (opcode !== 0x01) return;
    if (header.readUInt32BE(24) !== this.expCmdSn) throw new Error('a command came out of turn');
    this.expCmdSn = (this.expCmdSn + 1) >>> 0;
    const outputBytes = header[1] & 0x20 ? header.readUInt32BE(20) : 0;
    this.collect(
      { link: this, tag, header, cdb: header.subarray(32), outputBytes, data: Buffer.alloc(0) },
      data,
      true,
    );
  }

  private logIn(header, data, tag) {
    this.expCmdSn = header.readUInt32BE(24);
    const keys = Object.fromEntries(
      String(data)
        .split('\0')
        .filter(Boolean)
        .map((pair) => pair.split('=')),
    );
    const { flags = header[1], text = '', status = '0000' } = this.target.onLogin(keys, header) ?? {};
    this.send(0x23, flags, tag, { 36: status }, Buffer.from(text));
  }

  private collect(command, data, isFinal) {
    command.data = Buffer.concat([command.data, data]);
    const missingBytes = command.outputBytes - command.data.length;
    if (missingBytes === 0) return void this.run(command);
    this.writes.set(command.tag, command);
    const fields = { 20: '00000abc', 40: hex32(command.data.length), 44: hex32(missingBytes) };
    if (isFinal) this.send(0x31, 0x80, command.tag, fields, undefined, false);
  }

  private async run(command) {
    const { target } = this;
    target.commands.push(command);
    const reply = (await target.onCommand(command)) ?? target.execute(command);
    const { status = 0, flags = 0x80, sense, data = Buffer.alloc(0) } = reply;
    const sent = data.subarray(0, command.header.readUInt32BE(20));
    for (let at = 0; at < sent.length; at += 2048) {
      this.send(0x25, 0, command.tag, { 40: hex32(at) }, sent.subarray(at, at + 2048), false);
    }
    this.send(0x21, flags, command.tag, { 0: hex32(status) }, sense);
  }
}

/** A small disk of 512-byte sectors with no reservations. Tests replace its hooks and its fields. */
export class ScriptedTarget {
  address = '';
  disk = Buffer.alloc(2 ** 20);
  window = 32;
  model = '';
  /** Byte 14 of the capacity data. */
  provisioning = '00';
  /** It has FUA and a write cache. */
  mode = bytesWith(24, { 2: '10', 4: '081204' });
  pages: Record<number, Buffer> = {};
  readonly links: Link[] = [];
  readonly pdus = [];
  readonly commands = [];
  onLogin: (keys, header) => object | void = () => {};
  onCommand: (command) => object | void = () => {};
  onText: (link, header, tag) => void = () => {};
  transmit = (socket, bytes) => void socket.write(bytes);

  static async start(changes = {}) {
    const target = Object.assign(new ScriptedTarget(), changes);
    const server = createServer({ noDelay: true }, (socket) => target.links.push(new Link(socket, target)));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    target.address = `127.0.0.1:${server.address().port}`;
    onTestFinished(() => {
      server.close();
      for (const link of target.links) link.socket.destroy();
    });
    return target;
  }

  get uri() {
    return `iscsi://${this.address}/iqn.2026-12.test.belay:script/0`;
  }

  get link() {
    return this.links.at(-1);
  }

  sent(opcode) {
    return this.commands.filter(({ cdb }) => cdb[0] === opcode);
  }

  /** The next commands with this opcode get these replies. */
  answer(opcode, ...replies) {
    this.onCommand = ({ cdb }) => (cdb[0] === opcode ? replies.shift() : undefined);
  }

  execute({ cdb, data }) {
    const start = cdb.readUInt32BE(6) * 512;
    const end = start + cdb.readUInt32BE(10) * 512;
    switch (cdb[0]) {
      case OPCODE.inquiry:
        return {
          data:
            cdb[1] & 1 ? this.page(cdb[2]) : bytesWith(36, { 8: Buffer.from(this.model).toString('hex') }),
        };
      case OPCODE.capacity:
        if (cdb[1] !== 0x10) return sense(5, 0x2400);
        return {
          data: bytesWith(32, { 4: hex32(this.disk.length / 512 - 1), 8: hex32(512), 14: this.provisioning }),
        };
      case OPCODE.mode:
        return { data: this.mode };
      case OPCODE.read:
        return { data: Buffer.from(this.disk.subarray(start, end)) };
      case OPCODE.write:
      case OPCODE.writeSame:
        if (end <= this.disk.length && start < end) this.disk.fill(data, start, end);
        return {};
      case OPCODE.ready:
      case OPCODE.flush:
      case OPCODE.unmap:
        return {};
      default:
        return sense(5, 0x2000);
    }
  }

  private page(code) {
    const codes = Object.keys(this.pages).map(Number);
    return code === 0 ? Buffer.from([0, 0, 0, codes.length, ...codes]) : this.pages[code];
  }
}
