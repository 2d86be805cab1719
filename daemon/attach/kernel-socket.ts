import { connect, type Socket } from 'node:net';
import { HandshakeFlag, Info, Option, Reply } from '../../nbd/protocol.js';
import { BelayError, messageOf, rethrowBug, toError } from '../../src/errors.js';
import { parseAddress } from '../../src/net/address.js';
import { KIB } from '../../src/util/units.js';
import type { Export } from './devices.js';
import { lineageIn } from './lineage.js';

const GREETING = 'NBDMAGICIHAVEOPT';
const GREETING_BYTES = GREETING.length + 2;
const REPLY_HEAD_BYTES = 20;
const MAX_ANSWER_BYTES = 64 * KIB;
const TIMEOUT_MS = 10_000;
const KEEP_ALIVE_MS = 1000;

export interface Negotiated {
  /** The export's own name, where the empty one was asked for. */
  name: string;
  sizeBytes: number;
  lineage?: string;
}

function goRequest(name: string): Buffer {
  const nameBytes = Buffer.byteLength(name);
  const request = Buffer.alloc(30 + nameBytes);
  request.writeUInt32BE(HandshakeFlag.FIXED_NEWSTYLE, 0);
  request.write('IHAVEOPT', 4);
  request.writeUInt32BE(Option.GO, 12);
  request.writeUInt32BE(10 + nameBytes, 16);
  request.writeUInt32BE(nameBytes, 20);
  request.write(name, 24);
  request.writeUInt16BE(2, 24 + nameBytes);
  request.writeUInt16BE(Info.NAME, 26 + nameBytes);
  request.writeUInt16BE(Info.DESCRIPTION, 28 + nameBytes);
  return request;
}

/** All that the server has sent: undefined while there is more to come, or a string that says what is wrong. */
function readAnswer(bytes: Buffer, name: string): Negotiated | string | undefined {
  if (!GREETING.startsWith(bytes.toString('latin1', 0, GREETING.length)) || bytes.length > MAX_ANSWER_BYTES) {
    return 'is not an NBD server';
  }
  const found: Negotiated = { name, sizeBytes: 0 };
  for (let at = GREETING_BYTES; at + REPLY_HEAD_BYTES <= bytes.length;) {
    const type = bytes.readUInt32BE(at + 12);
    const end = at + REPLY_HEAD_BYTES + bytes.readUInt32BE(at + 16);
    if (type === Reply.ACK) return found;
    if (type === Reply.ERR_TLS_REQD) return 'demands TLS';
    if (type !== Reply.INFO) return name === '' ? 'has no default export' : `does not export "${name}"`;
    if (end > bytes.length) return;
    const info = bytes.subarray(at + REPLY_HEAD_BYTES, end);
    if (info.length >= 10 && info.readUInt16BE() === Info.EXPORT)
      found.sizeBytes = Number(info.readBigUInt64BE(2));
    if (info.length >= 2 && info.readUInt16BE() === Info.NAME) found.name = info.toString('utf8', 2);
    if (info.length >= 2 && info.readUInt16BE() === Info.DESCRIPTION)
      found.lineage = lineageIn(info.toString('utf8', 2));
    at = end;
  }
}

/**
 * Negotiates a connection as the kernel needs it, with simple replies, and lends its descriptor to `use`.
 * Our end is closed in the same turn of the event loop, so Node never reads a reply meant for the kernel.
 */
export function negotiate(
  target: Export,
  use?: (descriptor: number, found: Negotiated) => void,
): Promise<Negotiated> {
  return handshake(target, (socket, found) => {
    // Node has no public way to a socket's descriptor.
    use?.((socket as unknown as { _handle: { fd: number } })._handle.fd, found);
    socket.destroy();
    return found;
  });
}

/** Whichever of the export's hosts serves it now. A silent one holds nothing up. */
export async function findServer(target: Export): Promise<Negotiated & { address: string }> {
  const addresses = [target.address, ...(target.alternates ?? [])];
  try {
    return await Promise.any(
      addresses.map(async (address) => ({ ...(await negotiate({ ...target, address })), address })),
    );
  } catch (error) {
    const { errors } = error as { errors: unknown[] };
    errors.forEach(rethrowBug);
    throw new BelayError('UNREACHABLE', errors.map(messageOf).join(', and '));
  }
}

/** A connection that sends no request. belay closes those shortly before the others. */
export function openSentinel(target: Export): Promise<Socket> {
  return handshake(target, (socket) => socket.setTimeout(0).setKeepAlive(true, KEEP_ALIVE_MS));
}

function handshake<Outcome>(
  { address, name }: Export,
  done: (socket: Socket, found: Negotiated) => Outcome,
): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    const socket = connect({ ...parseAddress(address), noDelay: true, timeout: TIMEOUT_MS });
    const fail = (cause: string): void =>
      void socket.destroy(new BelayError('UNREACHABLE', `${address} ${cause}`));
    let received = Buffer.alloc(0);
    socket.on('error', reject);
    socket.on('timeout', () => fail('does not answer'));
    socket.on('end', () => fail('hung up'));
    socket.on('data', (chunk) => {
      const greeted = received.length >= GREETING_BYTES;
      received = Buffer.concat([received, chunk]);
      const answer = readAnswer(received, name);
      if (typeof answer === 'string') return fail(answer);
      if (!greeted && received.length >= GREETING_BYTES) socket.write(goRequest(name));
      if (!answer) return;
      try {
        resolve(done(socket, answer));
      } catch (error) {
        socket.destroy(toError(error));
      }
    });
  });
}
