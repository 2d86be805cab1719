import { Adaptive } from './adaptive.js';
import { HcCache } from './hccache.js';
import { Lru } from './lru.js';
import type { MakePolicy } from './policy.js';
import { S3Fifo } from './s3-fifo.js';

/** The policies that need no other host. */
export const LOCAL_POLICIES = {
  adaptive: (slots) => new Adaptive(slots),
  's3-fifo': (slots) => new S3Fifo(slots),
  lru: (slots) => new Lru(slots),
  hccache: (slots) => new HcCache(slots),
} satisfies Record<string, MakePolicy>;

export const DEFAULT_POLICY = 'adaptive';
