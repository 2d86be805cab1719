// Logins and discovery talk in `key=value` pairs, each ended by a zero byte.
import { KIB } from '../src/util/units.js';
import { violation, type Pdu } from './pdu.js';

export type Keys = Record<string, string>;

const MAX_TEXT_BYTES = 1024 * KIB;

export function encodeKeys(keys: Keys): Buffer {
  const pairs = Object.entries(keys).map(([key, value]) => `${key}=${value}\0`);
  return Buffer.from(pairs.join(''));
}

export interface TextReply {
  readonly header: Buffer;
  /** In order: discovery repeats keys. */
  readonly pairs: [key: string, value: string][];
}

/** Gathers a reply that goes on over several PDUs. */
export async function gatherText(
  first: Pdu,
  askForMore: (last: Pdu) => Promise<Pdu>,
  goesOn: (header: Buffer) => boolean,
): Promise<TextReply> {
  const pieces = [first.data];
  let lengthBytes = first.data.length;
  let last = first;
  while (goesOn(last.header)) {
    last = await askForMore(last);
    pieces.push(last.data);
    lengthBytes += last.header.length + last.data.length;
    if (lengthBytes > MAX_TEXT_BYTES) throw violation('its text has no end');
  }
  const lines = Buffer.concat(pieces).toString().split('\0').filter(Boolean);
  return { header: last.header, pairs: lines.map(splitPair) };
}

function splitPair(line: string): [string, string] {
  const at = line.indexOf('=');
  if (at < 1) throw violation('it sent text that is not key=value');
  return [line.slice(0, at), line.slice(at + 1)];
}

/** A target's text, made safe for a terminal or a log. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, ' ').trim();
}
