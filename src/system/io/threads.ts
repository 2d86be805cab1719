import fs from 'node:fs';
import type { Engine, Operation } from './engine.js';
import { FADV_DONTNEED, type Native, SYNC_RANGE_FLAGS } from './native.js';

/** Node's thread pool. It has four threads, which syncs and the catalog need too, so little is queued there. */
export class ThreadEngine implements Engine {
  readonly depths = { read: 16, write: 1, writeOut: 1 };

  constructor(private readonly native: Native | undefined) {}

  start(operation: Operation): void {
    const { native } = this;
    const { kind, descriptor, position, lengthBytes, arena, arenaOffset } = operation;
    const done = (error: NodeJS.ErrnoException | null, count = 0): void =>
      operation.finished(error?.errno ?? count);
    // Only a sync reports what goes wrong in these.
    const advised = (): void => operation.finished(0);
    if (kind === 'read') fs.read(descriptor, arena!.bytes, arenaOffset, lengthBytes, position, done);
    else if (kind === 'write') fs.write(descriptor, arena!.bytes, arenaOffset, lengthBytes, position, done);
    else if (!native && kind === 'writeOut') fs.fdatasync(descriptor, advised);
    else if (!native) setImmediate(advised);
    else if (kind === 'writeOut')
      native.syncFileRange.async(descriptor, position, lengthBytes, SYNC_RANGE_FLAGS, advised);
    else native.fadvise.async(descriptor, position, lengthBytes, FADV_DONTNEED, advised);
  }
}
