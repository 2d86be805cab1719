// Building and taking apart handshake messages. Transmission has its own, faster code.
import { protocolError, readUint64, writeUint64 } from './protocol.js';

export function uint16(value: number): Buffer {
  return uint32(value).subarray(2);
}

export function uint32(value: number): Buffer {
  return uint64(value).subarray(4);
}

export function uint64(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  writeUint64(bytes, value, 0);
  return bytes;
}

/** With its length in front. */
export function counted(...parts: (Buffer | string)[]): Buffer {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([uint32(body.length), body]);
}

/** Text from the other side, made safe for a terminal or a log. */
export function printable(text: Buffer | string): string {
  return String(text).slice(0, 400).replace(/\p{C}/gu, '?');
}

/** Reads fields in order, and throws PROTOCOL rather than pass the end. */
export class Fields {
  private at = 0;

  constructor(private readonly data: Buffer) {}

  bytes(lengthBytes: number): Buffer {
    if (lengthBytes > this.data.length - this.at) throw protocolError('a message is too short');
    return this.data.subarray(this.at, (this.at += lengthBytes));
  }

  uint16(): number {
    return this.bytes(2).readUInt16BE();
  }

  uint32(): number {
    return this.bytes(4).readUInt32BE();
  }

  uint64(): number {
    return readUint64(this.bytes(8), 0);
  }

  countedText(): string {
    return this.bytes(this.uint32()).toString();
  }

  list<T>(count: number, item: () => T): T[] {
    const items = [];
    while (items.length < count) items.push(item());
    return items;
  }

  finish(): void {
    if (this.at < this.data.length) throw protocolError('a message is too long');
  }
}
