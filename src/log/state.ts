import { z } from 'zod';
import type { Catalog } from '../folder/catalog.js';
import { idSchema } from '../folder/data-folder.js';
import { parseLogFileName } from '../folder/log-name.js';
import type { Folder } from '../host/disk.js';

export const sequenceSchema = z
  .int()
  .min(0)
  .max(2 ** 48 - 1);
export const MAX_SAMPLES = 16;
export const fingerprintSchema = z
  .array(z.object({ block: z.int().min(0), crc: z.uint32() }))
  .max(MAX_SAMPLES);

/** What a block of the source held at the clean mark. It tells this disk from another of the same size. */
export type Sample = z.infer<typeof fingerprintSchema>[number];

export const logStateSchema = z.object({
  volumeId: idSchema,
  salt: idSchema,
  mark: sequenceSchema,
  samples: fingerprintSchema,
  /** At least this much was synced. Saved now and then. */
  durable: sequenceSchema,
  /** The boot in which the log is open; null after a clean close. */
  bootId: z.string().nullable(),
  /** Records that were handed to the operating system may be missing from the tail. */
  suspect: z.boolean(),
});
export type LogState = z.infer<typeof logStateSchema>;

/** Catalog keys: a volume's log is under its id, and a log that was set aside is under its salt. */
export const LOG_PREFIX = 'log/';
export const ASIDE_PREFIX = 'aside/';

export function statesUnder(catalog: Catalog, prefix: string): LogState[] {
  return catalog.keysUnder(prefix).flatMap((key) => catalog.get(prefix + key, logStateSchema) ?? []);
}

/** A crash can leave the files of a log that the catalog has let go. */
export function removeOrphans(folder: Folder, catalog: Catalog): void {
  const salts = new Set(
    [LOG_PREFIX, ASIDE_PREFIX].flatMap((prefix) => statesUnder(catalog, prefix).map(({ salt }) => salt)),
  );
  for (const file of folder.list()) {
    const name = parseLogFileName(file);
    if (name && !salts.has(name.salt)) folder.remove(file);
  }
}
