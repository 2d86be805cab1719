import type { z } from 'zod';
import { BelayError } from '../../src/errors.js';
import { parseJson } from '../../src/util/text.js';

/** Of every value that belay keeps in etcd. */
const FORMAT = 1;

export interface Stored {
  readonly key: string;
  readonly value: string;
  /** Changes with every write of the key, and never comes back. */
  readonly revision: string;
}

/**
 * What belay needs of etcd. Keys are relative to the fleet's prefix, and every read is linearizable. A write
 * that rejects may have been made, or may still be.
 */
export interface Etcd {
  /** Only this machine can reach it. */
  readonly isLocal: boolean;
  get(key: string, timeoutMs?: number): Promise<Stored | undefined>;
  /** In order: up to `limit` keys that start with `folder`, which ends in a slash, and sort after `folder + after`. */
  list(folder: string, after: string, limit: number): Promise<Stored[]>;
  /**
   * Writes if the key still has that revision, or is absent where none is given, and `guard` still has its own. No
   * value deletes. False may follow its own success.
   */
  swap(
    key: string,
    revision: string | undefined,
    value: string | undefined,
    timeoutMs?: number,
    guard?: Stored,
  ): Promise<boolean>;
  put(key: string, value: string, lease?: string): Promise<void>;
  delete(key: string): Promise<void>;
  grantLease(ttlSeconds: number): Promise<string>;
  /** False if it has run out. */
  renewLease(lease: string): Promise<boolean>;
  revokeLease(lease: string, timeoutMs?: number): Promise<void>;
}

export function encode(value: object): string {
  return JSON.stringify({ format: FORMAT, ...value });
}

export function decode<T>(schema: z.ZodType<T>, { key, value }: Stored): T {
  const json = parseJson(value) as { format?: unknown } | null | undefined;
  if (typeof json?.format === 'number' && json.format > FORMAT) {
    throw new BelayError(
      'NEWER_FORMAT',
      `etcd's key ${key} has format ${json.format}, and this belay reads ${FORMAT}. Upgrade it.`,
    );
  }
  const result = schema.safeParse(json);
  if (result.success) return result.data;
  throw new BelayError('FOREIGN', `etcd's key ${key} is not belay's. Choose another --etcd-prefix.`);
}
