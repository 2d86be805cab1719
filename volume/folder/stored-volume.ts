// What a cache folder stores beside its log. docs/internals/formats.md has the layout.
import { z } from 'zod';
import { epochSchema, nameSchema, volumeRecordSchema } from '../../heartbeat/volume-record.js';
import { idSchema } from '../../src/folder/data-folder.js';

export const VOLUME_KEY = 'volume';
/** With --share, the lineage is kept here. */
export const SHARER_KEY = 'sharer';
/** Starts the names of a sharer's journal files. */
export const OUTBOX_PREFIX = 'outbox1-';
export const localVolumeSchema = z.object({
  /** The newest record that this folder has proposed. With no voters, it is the only copy. */
  record: volumeRecordSchema,
  /** The last epoch that the log was served in. A copy of the folder from before then is stale. */
  servedEpoch: epochSchema,
  /** Since this epoch, the disk has been just what this folder's clients made of it. */
  lineageEpoch: epochSchema.optional(),
  /** The epoch in which this folder took that lineage over from another host, if it did. */
  adoptedEpoch: epochSchema.optional(),
  /** The log is a copy of another replicator's, and holds nothing of its own. */
  isCopy: z.boolean().optional(),
  /** Since it last served, it has found another owner alive. */
  isDisplaced: z.boolean().optional(),
  /** Whether the log, as last served, may hold the only copy of an acknowledged write. */
  mayLead: z.boolean().optional(),
  /** A `belay recover` that did not finish has used this epoch. */
  recoveryEpoch: epochSchema.optional(),
});

export type LocalVolume = z.infer<typeof localVolumeSchema>;

export const localSharerSchema = z.object({
  name: nameSchema,
  lineage: idSchema,
  bootId: z.string().nullable(),
  isExposed: z.boolean(),
});

export type LocalSharer = z.infer<typeof localSharerSchema>;
