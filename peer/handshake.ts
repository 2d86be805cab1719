/*
 * Two HTTP/1.1 exchanges on one connection open a channel:
 *
 *   GET /hello          belay-handshake, belay-challenge   ->  204  belay-challenge
 *   GET /channel/NAME   belay-version, belay-proof         ->  101  belay-proof
 *
 * A refusal is a 4xx with belay-refusal, and ends the connection. The caller proves the secret first, so
 * that a stranger gets nothing to guess against, and learns nothing of the services.
 */
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { BelayError, type ErrorCode } from '../src/errors.js';
import type { Service } from '../src/host/transport.js';

export const HANDSHAKE_VERSION = '1';
export const HELLO_PATH = '/hello';
export const CHANNEL_PATH = '/channel/';
export const MAX_HEAD_BYTES = 4096;

export const HEADER = {
  handshake: 'belay-handshake',
  challenge: 'belay-challenge',
  version: 'belay-version',
  proof: 'belay-proof',
  refusal: 'belay-refusal',
} as const;

export function upgradeOf(service: Service): string {
  return service.bulk ? 'belay-bulk' : 'websocket';
}

export function randomToken(): string {
  return randomBytes(32).toString('hex');
}

/** A challenge or a proof: 32 bytes in hex. */
export function tokenIn(headers: IncomingHttpHeaders, name: string): string | undefined {
  const value = headers[name];
  return typeof value === 'string' && /^[0-9a-f]{64}$/.test(value) ? value : undefined;
}

/** All that a proof is bound to. */
export interface Transcript {
  readonly callerChallenge: string;
  readonly listenerChallenge: string;
  readonly name: string;
  readonly version: string;
}

export type Headers = Record<string, string>;
type Role = 'caller' | 'listener';

export function proofHeader(secret: string | undefined, role: Role, said: Transcript): Headers {
  return secret === undefined ? {} : { [HEADER.proof]: proofOf(secret, role, said).toString('hex') };
}

export function isProved(
  secret: string,
  role: Role,
  said: Transcript,
  headers: IncomingHttpHeaders,
): boolean {
  const proof = tokenIn(headers, HEADER.proof);
  return proof !== undefined && timingSafeEqual(Buffer.from(proof, 'hex'), proofOf(secret, role, said));
}

function proofOf(secret: string, role: Role, said: Transcript): Buffer {
  const lines = ['belay', HANDSHAKE_VERSION, role, said.callerChallenge, said.listenerChallenge];
  return createHmac('sha256', secret)
    .update([...lines, said.name, said.version].join('\n'))
    .digest();
}

/** Only a name crosses the wire, so no text of a stranger's reaches a log. */
export const REFUSALS = {
  malformed: [400, 'UNREACHABLE', 'the request was not a peer handshake. This port is for belay peers only.'],
  browser: [403, 'DENIED', 'a web page may not open a channel.'],
  'needs-tls': [
    403,
    'DENIED',
    'the listener takes mutual TLS only. Give the caller a certificate, key and CA.',
  ],
  'bad-certificate': [
    403,
    'DENIED',
    "the caller's certificate is missing, out of date, or not signed by the listener's CA.",
  ],
  'needs-secret': [403, 'DENIED', 'only the listener has a shared secret. Give both the same one.'],
  'has-no-secret': [403, 'DENIED', 'only the caller has a shared secret. Give both the same one.'],
  'wrong-secret': [403, 'DENIED', 'the shared secrets differ. Give both the same one.'],
  'no-service': [404, 'NOT_FOUND', 'the listener offers no such service. Check the address, and its role.'],
  'other-version': [409, 'NEWER_FORMAT', 'the two speak different versions. Upgrade the older belay.'],
} as const satisfies Record<string, readonly [status: number, code: ErrorCode, why: string]>;

export type Refusal = keyof typeof REFUSALS;

/** The error for any answer but the expected one. */
export function refusalError(address: string, service: Service, headers: IncomingHttpHeaders): BelayError {
  const refusal = String(headers[HEADER.refusal]);
  if (!Object.hasOwn(REFUSALS, refusal)) return notAPeer(address);
  const [, code, why] = REFUSALS[refusal as Refusal];
  const theirs = Number(headers[HEADER.version]);
  const versions = Number.isInteger(theirs)
    ? ` It has version ${theirs}, and this host ${service.version}.`
    : '';
  return new BelayError(code, `Peer ${address} refused a "${service.name}" channel: ${why}${versions}`);
}

export function notAPeer(address: string): BelayError {
  return new BelayError(
    'UNREACHABLE',
    `${address} does not answer as a belay peer. Check that it is the peer port, not the NBD or admin port.`,
  );
}
