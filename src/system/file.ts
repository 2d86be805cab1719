import fs from 'node:fs';
import { constants } from 'node:os';
import { performance } from 'node:perf_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { type DiskFile, isPassingShortage } from '../host/disk.js';
import type { Drive } from './io/drive.js';
import type { Handle } from './io/handle.js';

const writeAt = promisify(fs.write);
const ftruncate = promisify(fs.ftruncate);
const { EINVAL, ENOSYS, EOPNOTSUPP, EPERM } = constants.errno;
const NO_WAIT_REFUSALS = [EINVAL, ENOSYS, EOPNOTSUPP, EPERM];

// Linux sizes its cached pages by the write that makes them, and a small write into a large one is slow.
const CACHED_ZEROS_BYTES = 2 ** 17;
export const ZEROS = Buffer.alloc(2 ** 20);
/** Preallocating rests after each write: the longer, the more clients have read from the disk meanwhile. */
const REST_MS_PER_READ_BLOCK = 0.5;
const MAX_REST_MS = 250;

/** A file that goes through the page cache. What is not in memory is read in the background. */
export class SystemFile implements DiskFile {
  constructor(
    protected readonly handle: Handle,
    protected readonly drive: Drive,
  ) {}

  sizeBytes(): number {
    return this.handle.sizeBytes();
  }

  read(position: number, target: Buffer): Promise<void> | undefined {
    const { native, takesNoWait, reads } = this.drive;
    const descriptor = this.handle.ifAvailable();
    if (descriptor === undefined) return reads.transfer(this.handle, position, target);
    if (!native || !takesNoWait) return this.readByPace(descriptor, position, target);
    const got = target.length === 0 ? 0 : native.readFromMemory(descriptor, position, target);
    if (got === target.length) return undefined;
    if (NO_WAIT_REFUSALS.includes(-got)) this.drive.takesNoWait = false;
    const done = Math.max(0, got);
    return reads.transfer(this.handle, position + done, target.subarray(done));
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
      done += await this.writeZeros(done, sizeBytes - done);
      const restMs = Math.min(MAX_REST_MS, REST_MS_PER_READ_BLOCK * this.drive.reads.takeLoad());
      if (restMs > 0) await delay(restMs);
    }
    await this.sync();
  }

  truncate(sizeBytes: number): void {
    fs.ftruncateSync(this.handle.forWriting(), sizeBytes);
  }

  shrink(sizeBytes: number): Promise<void> {
    return this.handle.use((descriptor) => ftruncate(descriptor, sizeBytes));
  }

  sync(): Promise<void> {
    return this.handle.sync();
  }

  close(): void {
    this.handle.close();
  }

  /** Returns how many it wrote. */
  protected async writeZeros(position: number, maxBytes: number): Promise<number> {
    const zeros = ZEROS.subarray(0, Math.min(CACHED_ZEROS_BYTES, maxBytes));
    return (await this.handle.use((descriptor) => writeAt(descriptor, zeros, 0, zeros.length, position)))
      .bytesWritten;
  }

  private readByPace(descriptor: number, position: number, target: Buffer): Promise<void> | undefined {
    const { pace, reads } = this.drive;
    const startMs = performance.now();
    try {
      if (!pace.prefersBackground()) {
        let done = 0;
        for (let got = 1; got > 0 && done < target.length; done += got)
          got = fs.readSync(descriptor, target, done, target.length - done, position + done);
        if (done < target.length) target.fill(0, done);
        return void pace.observeInPlace(performance.now() - startMs, target.length);
      }
    } catch (error) {
      if (!isPassingShortage(error)) throw error;
    }
    return reads
      .transfer(this.handle, position, target)
      .then(() => pace.observe(performance.now() - startMs));
  }
}
