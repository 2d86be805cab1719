import { createHash } from 'node:crypto';
import { BLOCK_BYTES } from '../block-device.js';
import { hasCode, messageOf, rethrowBug } from '../errors.js';
import { sleep } from '../host/clock.js';
import type { DiskFile } from '../host/disk.js';
import type { Host } from '../host/host.js';
import { blocksMatch, forEachChecksum } from '../util/checksum.js';
import { blocksOf, CHUNK_BLOCKS, CHUNK_BYTES, chunkOf } from '../util/chunks.js';
import { allFinished } from '../util/in-parallel.js';
import type { BlockMap } from './block-map.js';

/** Under a millisecond of work. */
const SWEPT_SLOTS_PER_STEP = 4096;

/** Clean blocks in one file. The file is never trusted: whatever goes wrong with it costs a miss. */
export class ChunkStore {
  /** By address. */
  readonly checksums: Uint32Array;
  private hasWarned = false;
  private isFrozen = false;
  private isShrinking = false;

  constructor(
    private readonly file: DiskFile,
    readonly map: BlockMap,
    private readonly host: Host,
    private readonly room?: { readonly readBytes: number; borrow(): boolean },
  ) {
    this.checksums = new Uint32Array(map.space.maxFrames * CHUNK_BLOCKS);
  }

  /** Reads blocks that lie in a row. False means that `target` holds nothing of use. */
  read(slot: number, block: number, target: Buffer): boolean | Promise<boolean> {
    if (this.isFrozen) return false;
    const address = this.map.addressOf(slot, block);
    const { departures } = this.map;
    if (address + target.length / BLOCK_BYTES > this.map.space.endAddress) return this.drop(block, target);
    try {
      const reading = this.file.read(address * BLOCK_BYTES, target);
      if (reading === undefined) return this.verify(address, block, target);
      return reading.then(
        () =>
          (departures === this.map.departures || this.isStillAt(address, block, target)) &&
          this.verify(address, block, target),
        (error) => this.fail(error, block, target),
      );
    } catch (error) {
      return this.fail(error, block, target);
    }
  }

  /** A whole chunk, which may be on its way out. It changes nothing, so a watcher may call it. */
  async copyChunk(slot: number): Promise<Buffer | undefined> {
    if (this.isFrozen) return undefined;
    const expected = new Uint32Array(CHUNK_BLOCKS);
    const data = Buffer.allocUnsafe(CHUNK_BYTES);
    const reads: Promise<void>[] = [];
    const read = async (address: number, offset: number, count: number): Promise<void> => {
      expected.set(this.checksums.subarray(address, address + count), offset);
      await this.file.read(address * BLOCK_BYTES, blocksOf(data, offset, count));
    };
    this.map.forEachExtent(slot, (address, block, count) =>
      reads.push(read(address, block % CHUNK_BLOCKS, count)),
    );
    const isRead = await allFinished(reads).then(() => true, rethrowBug);
    return isRead && matches(data, expected, 0) ? data : undefined;
  }

  /** The blocks are cached at once. A promise, which never rejects, means that the disk is behind. */
  put(block: number, data: Buffer, isWritten = false): Promise<void> | undefined {
    if (this.map.space.frames === 0 || this.isFrozen) return undefined;
    const part = (from: number, to: number): Buffer => blocksOf(data, from - block, to - from);
    // Chunks that land side by side are written together, once the map is whole again.
    const runs: { address: number; from: number; to: number }[] = [];
    this.map.put(block, block + data.length / BLOCK_BYTES, {
      isWritten,
      digest: (from, to) =>
        createHash('sha256')
          .update(String(from % CHUNK_BLOCKS))
          .update(part(from, to))
          .digest(),
      write: (address, from, to) => {
        let next = address;
        forEachChecksum(part(from, to), (checksum) => (this.checksums[next++] = checksum));
        const last = runs.at(-1);
        if (last?.to === from && last.address + from - last.from === address) last.to = to;
        else runs.push({ address, from, to });
      },
    });
    let wait: Promise<void> | undefined;
    try {
      for (const { address, from, to } of runs) {
        if (this.file.fill) wait = this.file.fill(address * BLOCK_BYTES, [part(from, to)]) ?? wait;
        else this.file.write(address * BLOCK_BYTES, [part(from, to)]);
      }
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) this.drop(block, data);
      else this.fail(error, block, data);
    }
    return wait;
  }

  /** Moves each chunk's part of cached data into one run, where it is in several and there is a place. */
  gather(block: number, data: Buffer): void {
    const end = block + data.length / BLOCK_BYTES;
    for (let at = block, stop; at < end; at = stop) {
      stop = Math.min(end, (chunkOf(at) + 1) * CHUNK_BLOCKS);
      const slot = this.map.find(at);
      if (slot < 0 || this.map.runAt(slot, at, stop) === stop - at) continue;
      if (this.map.space.findRun(stop - at) < 0) return;
      void this.put(at, blocksOf(data, at - block, stop - at));
    }
  }

  /** Grows into what the log can spare, until so many blocks fit. False if they still do not. */
  makeRoom(blocks: number): boolean {
    while (this.map.isShortOf(blocks)) {
      if (this.isShrinking || this.isFrozen || !this.room?.borrow()) return false;
      this.map.resize(Math.floor(this.room.readBytes / CHUNK_BYTES));
    }
    return true;
  }

  /** Gives up the end of the file. Nothing there is read or written from now on; the rest is done in steps. */
  shrink(sizeBytes: number): void {
    const frames = Math.floor(sizeBytes / CHUNK_BYTES);
    if (frames >= this.map.space.frames) return;
    this.map.resize(frames);
    if (!this.isShrinking) void this.finishShrinking();
  }

  /** Fetches that end after this leave the file alone. */
  freeze(): void {
    this.isFrozen = true;
  }

  private async finishShrinking(): Promise<void> {
    const { space } = this.map;
    this.isShrinking = true;
    for (let cutAt = -1; !this.isFrozen && (cutAt !== space.frames || space.strandedBlocks > 0);) {
      if (cutAt !== space.frames) await this.cutFile((cutAt = space.frames) * CHUNK_BYTES);
      this.map.sweep(SWEPT_SLOTS_PER_STEP);
      if (space.strandedBlocks > 0) await sleep(this.host.clock, 0);
    }
    this.isShrinking = false;
  }

  private async cutFile(sizeBytes: number): Promise<void> {
    try {
      // Fills that are under way may yet make the file longer.
      if (this.file.shrink) await this.file.shrink(sizeBytes);
      else if (this.file.sizeBytes() > sizeBytes) this.file.truncate(sizeBytes);
    } catch (error) {
      this.complain(error);
    }
  }

  /** An address can change hands while it is read in the background. */
  private isStillAt(address: number, block: number, data: Buffer): boolean {
    const count = data.length / BLOCK_BYTES;
    const slot = this.map.find(block);
    if (slot < 0 || this.map.addressOf(slot, block) !== address) return false;
    return this.map.runAt(slot, block, block + count) === count;
  }

  private verify(address: number, block: number, data: Buffer): boolean {
    // The file may have been cut meanwhile.
    if (address + data.length / BLOCK_BYTES > this.map.space.endAddress) return this.drop(block, data);
    if (matches(data, this.checksums, address)) return true;
    this.host.logger.debug(
      `A read from block ${block} failed its checksum in the read cache, and is fetched again.`,
    );
    return this.drop(block, data);
  }

  private drop(block: number, data: Buffer): false {
    this.map.distrust(block, block + data.length / BLOCK_BYTES);
    return false;
  }

  private fail(error: unknown, block: number, data: Buffer): false {
    this.complain(error);
    return this.drop(block, data);
  }

  private complain(error: unknown): void {
    rethrowBug(error);
    if (!this.hasWarned) {
      this.host.logger.warn(
        `The read cache's file failed (${messageOf(error)}), so more reads go to the source. ` +
          'Check the cache device and its free space.',
      );
    }
    this.hasWarned = true;
  }
}

function matches(data: Buffer, checksums: Uint32Array, first: number): boolean {
  return blocksMatch(data, (index) => checksums[first + index]);
}
