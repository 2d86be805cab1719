import { X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import { messageOf, refuse } from '../src/errors.js';
import type { Clock } from '../src/host/clock.js';
import type { Logger } from '../src/host/host.js';
import { systemClock } from '../src/system/clock.js';

/** The contents of PEM files. The fields are read for each connection, so that they can be renewed. */
export interface PeerTls {
  readonly ca: string | Buffer;
  readonly cert: string | Buffer;
  readonly key: string | Buffer;
}

export interface PeerLimits {
  /** From the start of a connection to its open channel, at both ends. */
  readonly handshakeMs: number;
  /** Connections still in their handshake. One more evicts the oldest. */
  readonly maxHandshakes: number;
  readonly keepAliveMs: number;
  /** A channel that hears nothing for this many keep-alive periods is dead. */
  readonly silentPeriods: number;
}

export interface PeerOptions {
  /** Proved in both directions, and never sent. It is read for each connection. */
  readonly secret?: string;
  /** Mutual TLS. With a secret too, both are required. */
  readonly tls?: PeerTls;
  /** Permits listening beyond loopback with neither. */
  readonly insecure?: boolean;
  /** Told of refused callers. */
  readonly logger?: Logger;
  readonly clock?: Clock;
  readonly limits?: Partial<PeerLimits>;
}

export interface PeerSettings extends PeerOptions, PeerLimits {
  readonly clock: Clock;
}

const LIMITS: PeerLimits = { handshakeMs: 10_000, maxHandshakes: 256, keepAliveMs: 5000, silentPeriods: 6 };
const MIN_SECRET_LENGTH = 16;

export function checkOptions(options: PeerOptions): PeerSettings {
  const { secret, tls, limits, clock = systemClock } = options;
  if (secret !== undefined && secret.length < MIN_SECRET_LENGTH) {
    refuse(
      `The peer secret is shorter than ${MIN_SECRET_LENGTH} characters, so it could be guessed. Generate a random one.`,
    );
  }
  if (tls) contextOf(tls);
  return {
    ...options,
    ...LIMITS,
    ...limits,
    clock,
    get secret() {
      return options.secret;
    },
  };
}

export function contextOf({ ca, cert, key }: PeerTls): SecureContext {
  try {
    // Node takes an empty CA for "trust the public ones", and skips one that it cannot parse.
    new X509Certificate(ca);
    new X509Certificate(cert);
    if (key.length === 0) throw new Error('the key is empty');
    return createSecureContext({ ca, cert, key, minVersion: 'TLSv1.3' });
  } catch (error) {
    refuse(
      `The peer TLS files cannot be used (${messageOf(error)}). Give a CA certificate, a certificate and its own key, in PEM.`,
    );
  }
}
