import * as http from 'node:http';
import * as https from 'node:https';
import { z } from 'zod';
import { BelayError, hasCode, messageOf } from '../../src/errors.js';
import { parseJson } from '../../src/util/text.js';
import { MIB } from '../../src/util/units.js';

const MAX_REPLY_BYTES = 32 * MIB;
const MAX_SOCKETS = 64;
const LOGIN_TIMEOUT_MS = 10_000;
// gRPC's status codes.
const NOT_FOUND = 5;
const PERMISSION_DENIED = 7;
const RESOURCE_EXHAUSTED = 8;
const UNAUTHENTICATED = 16;

export interface EtcdCredentials {
  /** PEM, read for each request so that it can be renewed. Without `ca`, the system's authorities are trusted. */
  readonly tls?: { readonly ca?: string; readonly cert?: string; readonly key?: string };
  readonly login?: { readonly name: string; readonly password: string };
}

const statusSchema = z.object({
  code: z.number().optional(),
  grpc_code: z.number().optional(),
  message: z.string(),
});
/** A call that streams wraps its failure. */
const failureSchema = z.union([
  statusSchema,
  z.object({ error: statusSchema }).transform(({ error }) => error),
]);
const tokenSchema = z.object({ token: z.string().regex(/^[!-~]+$/) });

class StaleToken extends BelayError {}

/** One member's JSON gateway. */
export class Endpoint {
  private readonly agent: http.Agent;
  private token: Promise<string | undefined> | undefined;

  constructor(
    readonly url: string,
    private readonly credentials: EtcdCredentials,
  ) {
    const options = { keepAlive: true, maxSockets: MAX_SOCKETS };
    this.agent = this.isSecure ? new https.Agent(options) : new http.Agent(options);
  }

  /** DENIED, NOT_FOUND and NO_SPACE are answers. After anything else, another try may do better. */
  async call(path: string, request: object, signal: AbortSignal): Promise<unknown> {
    for (let isFirst = true; ; isFirst = false) {
      const token = (this.token ??= this.logIn());
      try {
        return await this.post(path, request, signal, await token);
      } catch (error) {
        const isStale = error instanceof StaleToken;
        if (isStale && this.token === token) this.token = undefined;
        if (!isStale || !isFirst) throw error;
      }
    }
  }

  close(): void {
    this.agent.destroy();
  }

  private get isSecure(): boolean {
    return this.url.startsWith('https:');
  }

  private async logIn(): Promise<string | undefined> {
    const { login } = this.credentials;
    if (!login) return undefined;
    try {
      const reply = await this.post('auth/authenticate', login, AbortSignal.timeout(LOGIN_TIMEOUT_MS));
      const parsed = tokenSchema.safeParse(reply);
      if (parsed.success) return parsed.data.token;
      throw new BelayError('PROTOCOL', 'it gave no token');
    } catch (error) {
      // So that a fleet can be given its passwords before etcd asks for them.
      if (/authentication is not enabled/.test(messageOf(error))) return undefined;
      this.token = undefined;
      throw error;
    }
  }

  private async post(path: string, request: object, signal: AbortSignal, token?: string): Promise<unknown> {
    const headers = {
      'content-type': 'application/json',
      // A member that is cut off from its leader then refuses at once.
      'grpc-metadata-hasleader': 'true',
      ...(token && { authorization: token }),
    };
    const chunks: Buffer[] = [];
    let status: number | undefined;
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        (this.isSecure ? https : http)
          .request(
            `${this.url}/v3/${path}`,
            { ...this.credentials.tls, method: 'POST', agent: this.agent, headers, signal },
            resolve,
          )
          .on('error', reject)
          .end(JSON.stringify(request));
      });
      status = response.statusCode;
      let bytes = 0;
      for await (const chunk of response as AsyncIterable<Buffer>) {
        if ((bytes += chunk.length) > MAX_REPLY_BYTES) throw new Error('its reply is too large');
        chunks.push(chunk);
      }
    } catch (error) {
      throw connectionFailure(error);
    }
    const text = Buffer.concat(chunks).toString();
    const reply = parseJson(text);
    const failure = failureSchema.safeParse(reply).data;
    // The gateway calls etcd itself, and shows the server's certificate as a client's.
    if (this.isSecure && failure && /^connection (error|closed)|transport|tls:/.test(failure.message)) {
      throw new BelayError(
        'UNREACHABLE',
        `its gateway cannot reach etcd itself: ${failure.message.slice(0, 200)}. With --client-cert-auth, etcd's own server certificate needs the clientAuth usage too, and a CA that it trusts`,
      );
    }
    if (failure) throw refusal(failure.code ?? failure.grpc_code, failure.message.slice(0, 200));
    if (status === 200 && reply !== undefined) return reply;
    if (text.includes('CommonName')) {
      throw new BelayError(
        'DENIED',
        "with authentication on, etcd's gateway takes no client certificate that has a common name. Use one without",
      );
    }
    if (status === 404) {
      throw new BelayError(
        'PROTOCOL',
        'it answers HTTP 404, and not as the JSON gateway of etcd 3.4 or later. An etcd 3.4 that is started with --config-file needs `enable-grpc-gateway: true` there',
      );
    }
    throw new BelayError(
      'PROTOCOL',
      `it answers HTTP ${status}, and not as the JSON gateway of etcd 3.4 or later`,
    );
  }
}

function connectionFailure(error: unknown): BelayError {
  const code = error instanceof Error && 'code' in error ? String(error.code) : '';
  if (/CERT|UNABLE_TO_VERIFY|UNKNOWN_CA/.test(code)) {
    return new BelayError('DENIED', `TLS failed (${code}). Check --etcd-ca, --etcd-cert and --etcd-key`);
  }
  return new BelayError('UNREACHABLE', hasCode(error, 'ABORT_ERR') ? 'no answer' : code || messageOf(error));
}

function refusal(code: number | undefined, message: string): BelayError {
  const denial = `${message}. Check --etcd-user, its password, and its role's access to the prefix`;
  if (code === UNAUTHENTICATED || /user name is empty|auth store is old|invalid auth token/.test(message))
    return new StaleToken('DENIED', denial);
  if (code === PERMISSION_DENIED || /authentication failed/.test(message))
    return new BelayError('DENIED', denial);
  if (code === RESOURCE_EXHAUSTED && /space/.test(message))
    return new BelayError('NO_SPACE', `${message}. Compact and defragment etcd, and disarm its alarm`);
  return new BelayError(code === NOT_FOUND ? 'NOT_FOUND' : 'UNREACHABLE', message);
}
