import fs from 'node:fs';
import { performance } from 'node:perf_hooks';
import { promisify } from 'node:util';
import { type DiskFile, isPassingShortage } from '../disk.js';
import { outlastShortage } from './descriptors.js';
import type { Handle } from './handle.js';

const readAt = promisify(fs.read);
const writeAt = promisify(fs.write);

/** A read from memory takes a few microseconds, and about this much more for each byte. */
const SLOW_READ_MS = 0.03;
const MEMORY_MS_PER_BYTE = 1 / 2e6;
/** With more than this share of reads slow, the thread pool is quicker. */
const COLD_SHARE = 0.25;
/** While cold, one read in this many is still made directly, to notice when that is over. */
const PROBE_EVERY = 32;
// Linux sizes its cached pages by the write that makes them, and a small write into a large one is slow.
const ZEROS = Buffer.alloc(2 ** 17);

/** Tells, from how long direct reads take, whether a folder's pages are in memory. */
export class ReadPace {
  private slowShare = 0;
  private sinceProbe = 0;

  prefersPool(): boolean {
    return this.slowShare > COLD_SHARE && ++this.sinceProbe % PROBE_EVERY !== 0;
  }

  observe(tookMs: number, lengthBytes: number): void {
    const slow = tookMs > SLOW_READ_MS + lengthBytes * MEMORY_MS_PER_BYTE;
    this.slowShare += (Number(slow) - this.slowShare) / 16;
  }
}

export class SystemFile implements DiskFile {
  constructor(
    private readonly handle: Handle,
    private readonly pace: ReadPace,
  ) {}

  sizeBytes(): number {
    return this.handle.sizeBytes();
  }

  read(position: number, target: Buffer): Promise<void> | undefined {
    try {
      const descriptor = this.handle.forReading();
      if (this.pace.prefersPool()) return this.readInPool(position, target);
      const startMs = performance.now();
      for (let done = 0; done < target.length;) {
        const got = fs.readSync(descriptor, target, done, target.length - done, position + done);
        if (got === 0) return void target.fill(0, done);
        done += got;
      }
      this.pace.observe(performance.now() - startMs, target.length);
      return undefined;
    } catch (error) {
      if (!isPassingShortage(error)) throw error;
      return this.readInPool(position, target);
    }
  }

  write(position: number, parts: readonly Buffer[]): void {
    const descriptor = this.handle.forWriting();
    let written = fs.writevSync(descriptor, parts, position);
    // A short write hides its error: writing the rest brings it out.
    for (const part of parts) {
      for (let done = Math.min(written, part.length); done < part.length;) {
        done += fs.writeSync(descriptor, part, done, part.length - done, position + done);
      }
      written = Math.max(0, written - part.length);
      position += part.length;
    }
  }

  /** Real zeros: a sync into merely reserved blocks still has to wait for the file system's journal. */
  async preallocate(sizeBytes: number): Promise<void> {
    for (let done = 0; done < sizeBytes;) {
      const lengthBytes = Math.min(ZEROS.length, sizeBytes - done);
      done += (await this.handle.use((descriptor) => writeAt(descriptor, ZEROS, 0, lengthBytes, done)))
        .bytesWritten;
    }
    await this.sync();
  }

  truncate(sizeBytes: number): void {
    fs.ftruncateSync(this.handle.forWriting(), sizeBytes);
  }

  sync(): Promise<void> {
    return this.handle.sync();
  }

  close(): void {
    this.handle.close();
  }

  private readInPool(position: number, target: Buffer): Promise<void> {
    return this.handle.use(async (descriptor) => {
      for (let done = 0; done < target.length;) {
        const { bytesRead } = await outlastShortage(() =>
          readAt(descriptor, target, done, target.length - done, position + done),
        );
        if (bytesRead === 0) return void target.fill(0, done);
        done += bytesRead;
      }
    });
  }
}
