import { setMaxListeners } from 'node:events';
import { z } from 'zod';
import { BelayError, hasCode, rethrowBug, toError } from '../../src/errors.js';
import type { Timer } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import { isLocalAddress } from '../../src/net/address.js';
import { Endpoint, type EtcdCredentials } from './endpoint.js';
import type { Etcd, Stored } from './etcd.js';

const DEFAULT_TIMEOUT_MS = 5000;
/** A member that has not answered in this share of a call's time is joined by the next. */
const HEDGE_SHARE = 1 / 8;
const MIN_HEDGE_MS = 250;
/** After every member has failed once more. */
const RETRY_MS = 200;

export interface GatewayOptions extends EtcdCredentials {
  /** Such as `https://etcd1:2379`. */
  readonly urls: readonly string[];
  readonly prefix: string;
}

// The gateway leaves out whatever is zero, false or empty, and writes 64-bit numbers as strings.
const headed = z.object({ header: z.object({}) });
const rangeSchema = headed.extend({
  kvs: z
    .array(z.object({ key: z.string(), value: z.string().default(''), mod_revision: z.string() }))
    .default([]),
});
const txnSchema = headed.extend({ succeeded: z.boolean().default(false) });
const grantSchema = headed.extend({ ID: z.string() });
const renewalSchema = z.object({ result: z.object({ TTL: z.string().default('0') }) });

const toBase64 = (text: string): string => Buffer.from(text).toString('base64');
const fromBase64 = (text: string): string => Buffer.from(text, 'base64').toString();

export function isLocalUrl(url: string): boolean {
  return isLocalAddress({ host: new URL(url).hostname.replace(/^\[|\]$/g, ''), port: 0 });
}

/** etcd through its JSON gateway. A call goes to the member that answered last, and then to the others too. */
export class EtcdGateway implements Etcd {
  readonly isLocal: boolean;
  private readonly endpoints: Endpoint[];
  private readonly prefix: string;
  private readonly openCalls = new Set<(reason: Error) => void>();
  private preferred: number;
  private isClosed = false;

  constructor(
    private readonly host: Pick<Host, 'clock' | 'random'>,
    options: GatewayOptions,
  ) {
    this.endpoints = options.urls.map((url) => new Endpoint(url, options));
    this.prefix = `${options.prefix}/`;
    this.isLocal = options.urls.every(isLocalUrl);
    this.preferred = Math.floor(host.random.fraction() * this.endpoints.length);
  }

  async get(key: string, timeoutMs?: number): Promise<Stored | undefined> {
    return (await this.range({ key: this.keyOf(key) }, timeoutMs)).at(0);
  }

  list(folder: string, after: string, limit: number): Promise<Stored[]> {
    // "0" follows "/".
    const end = this.keyOf(`${folder.slice(0, -1)}0`);
    return this.range({ key: this.keyOf(`${folder}${after}\0`), range_end: end, limit });
  }

  async swap(
    name: string,
    revision: string | undefined,
    value: string | undefined,
    timeoutMs?: number,
    guard?: Stored,
  ): Promise<boolean> {
    const key = this.keyOf(name);
    const request = {
      compare: [{ key: name, revision }, ...(guard ? [guard] : [])].map((seen) => ({
        key: this.keyOf(seen.key),
        target: 'MOD',
        result: 'EQUAL',
        mod_revision: seen.revision ?? '0',
      })),
      success: [
        value === undefined
          ? { request_delete_range: { key } }
          : { request_put: { key, value: toBase64(value) } },
      ],
    };
    return (await this.call('kv/txn', request, txnSchema, timeoutMs)).succeeded;
  }

  async put(key: string, value: string, lease?: string): Promise<void> {
    await this.call('kv/put', { key: this.keyOf(key), value: toBase64(value), lease }, headed);
  }

  async delete(key: string): Promise<void> {
    await this.call('kv/deleterange', { key: this.keyOf(key) }, headed);
  }

  async grantLease(ttlSeconds: number): Promise<string> {
    return (await this.call('lease/grant', { TTL: ttlSeconds }, grantSchema)).ID;
  }

  async renewLease(lease: string): Promise<boolean> {
    return Number((await this.call('lease/keepalive', { ID: lease }, renewalSchema)).result.TTL) > 0;
  }

  async revokeLease(lease: string, timeoutMs?: number): Promise<void> {
    await this.call('lease/revoke', { ID: lease }, headed, timeoutMs);
  }

  close(): void {
    this.isClosed = true;
    for (const fail of this.openCalls) fail(closed());
    for (const endpoint of this.endpoints) endpoint.close();
  }

  private keyOf(key: string): string {
    return toBase64(this.prefix + key);
  }

  private async range(request: object, timeoutMs?: number): Promise<Stored[]> {
    const { kvs } = await this.call('kv/range', request, rangeSchema, timeoutMs);
    return kvs.map(({ key, value, mod_revision: revision }) => ({
      key: fromBase64(key).slice(this.prefix.length),
      value: fromBase64(value),
      revision,
    }));
  }

  /** Every request that belay makes does no harm if it arrives twice. */
  private call<Reply>(
    path: string,
    request: object,
    schema: z.ZodType<Reply>,
    timeoutMs = DEFAULT_TIMEOUT_MS,
  ): Promise<Reply> {
    if (this.isClosed) return Promise.reject(closed());
    const { endpoints, preferred, host } = this;
    const abort = new AbortController();
    setMaxListeners(0, abort.signal);
    const failures = new Map<Endpoint, Error>();
    let next: Timer | undefined;
    let tries = 0;
    return new Promise((resolve, reject) => {
      const end = (): void => {
        this.openCalls.delete(fail);
        deadline.cancel();
        next?.cancel();
        abort.abort();
      };
      const fail = (reason: Error): void => {
        end();
        reject(reason);
      };
      const tryNextAfter = (delayMs: number): void => {
        next?.cancel();
        next = host.clock.after(delayMs, () => void tryNext());
      };
      const tryNext = async (): Promise<void> => {
        const number = ++tries;
        const index = (preferred + number - 1) % endpoints.length;
        const endpoint = endpoints[index];
        tryNextAfter(Math.max(MIN_HEDGE_MS, timeoutMs * HEDGE_SHARE));
        try {
          const reply = schema.safeParse(await endpoint.call(path, request, abort.signal));
          if (!reply.success) throw new BelayError('PROTOCOL', "its reply is not etcd's");
          this.preferred = index;
          end();
          resolve(reply.data);
        } catch (error) {
          rethrowBug(error);
          if (abort.signal.aborted) return;
          failures.set(endpoint, toError(error));
          if (hasCode(error, 'NOT_FOUND', 'NO_SPACE')) fail(toError(error));
          else if (endpoints.every((each) => hasCode(failures.get(each), 'DENIED', 'PROTOCOL')))
            fail(this.failureOf(failures));
          else if (number === tries) tryNextAfter(tries % endpoints.length === 0 ? RETRY_MS : 0);
        }
      };
      const deadline = host.clock.after(timeoutMs, () => fail(this.failureOf(failures)));
      this.openCalls.add(fail);
      void tryNext();
    });
  }

  private failureOf(failures: ReadonlyMap<Endpoint, Error>): BelayError {
    const causes = this.endpoints.map((each) => `${each.url}: ${failures.get(each)?.message ?? 'no answer'}`);
    return this.endpoints.every((each) => hasCode(failures.get(each), 'DENIED'))
      ? new BelayError('DENIED', `etcd refuses (${causes[0]}).`)
      : new BelayError('UNREACHABLE', `etcd cannot be reached (${causes.join('; ')}).`);
  }
}

function closed(): BelayError {
  return new BelayError('CLOSED', 'the connection to etcd is closed');
}
