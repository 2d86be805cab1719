import { createHash } from 'node:crypto';
import { BLOCK_BYTES } from '../block-device.js';
import { blocksMatch, forEachChecksum } from '../checksum.js';
import { blocksOf, CHUNK_BLOCKS, CHUNK_BYTES } from '../chunks.js';
import type { DiskFile } from '../disk.js';
import { messageOf, rethrowBug } from '../errors.js';
import type { Logger } from '../host.js';
import type { BlockMap } from './block-map.js';

/** Clean blocks in one file. The file is never trusted: whatever goes wrong with it costs a miss. */
export class ChunkStore {
  /** By address. */
  readonly checksums: Uint32Array;
  private hasWarned = false;
  private isFrozen = false;

  constructor(
    private readonly file: DiskFile,
    readonly map: BlockMap,
    private readonly logger: Logger,
  ) {
    this.checksums = new Uint32Array(map.capacity * CHUNK_BLOCKS);
  }

  /** Reads blocks that lie in a row. False means that `target` holds nothing of use. */
  read(slot: number, block: number, target: Buffer): boolean | Promise<boolean> {
    if (this.isFrozen) return false;
    const address = this.map.addressOf(slot, block);
    try {
      const reading = this.file.read(address * BLOCK_BYTES, target);
      if (reading === undefined) return this.verify(address, block, target);
      return reading.then(
        () => this.isStillAt(address, block, target) && this.verify(address, block, target),
        (error) => this.fail(error, block, target),
      );
    } catch (error) {
      return this.fail(error, block, target);
    }
  }

  /** A whole chunk, which may be on its way out. It changes nothing, so a watcher may call it. */
  async copyChunk(slot: number): Promise<Buffer | undefined> {
    if (this.isFrozen) return undefined;
    const address = this.map.addressOf(slot, 0);
    const expected = this.checksums.slice(address, address + CHUNK_BLOCKS);
    const data = Buffer.allocUnsafe(CHUNK_BYTES);
    try {
      await this.file.read(address * BLOCK_BYTES, data);
    } catch (error) {
      return void rethrowBug(error);
    }
    return matches(data, expected, 0) ? data : undefined;
  }

  put(block: number, data: Buffer): void {
    if (this.map.capacity === 0 || this.isFrozen) return;
    const part = (from: number, to: number): Buffer => blocksOf(data, from - block, to - from);
    // Chunks that land side by side are written together, once the map is whole again.
    const runs: { address: number; from: number; to: number }[] = [];
    this.map.put(block, block + data.length / BLOCK_BYTES, {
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
    try {
      for (const { address, from, to } of runs) this.file.write(address * BLOCK_BYTES, [part(from, to)]);
    } catch (error) {
      this.fail(error, block, data);
    }
  }

  /** Fetches that end after this leave the file alone. */
  freeze(): void {
    this.isFrozen = true;
  }

  /** A slot can change hands while it is read in the background. */
  private isStillAt(address: number, block: number, data: Buffer): boolean {
    for (let at = 0; at < data.length / BLOCK_BYTES; at++) {
      const slot = this.map.find(block + at);
      if (slot < 0 || this.map.addressOf(slot, block + at) !== address + at) return false;
    }
    return true;
  }

  private verify(address: number, block: number, data: Buffer): boolean {
    if (matches(data, this.checksums, address)) return true;
    this.logger.debug(
      `A read from block ${block} failed its checksum in the read cache, and is fetched again.`,
    );
    this.map.distrust(block, block + data.length / BLOCK_BYTES);
    return false;
  }

  private fail(error: unknown, block: number, data: Buffer): false {
    rethrowBug(error);
    this.map.distrust(block, block + data.length / BLOCK_BYTES);
    if (!this.hasWarned) {
      this.logger.warn(
        `The read cache's file failed (${messageOf(error)}), so more reads go to the source. ` +
          'Check the cache device and its free space.',
      );
    }
    this.hasWarned = true;
    return false;
  }
}

function matches(data: Buffer, checksums: Uint32Array, first: number): boolean {
  return blocksMatch(data, (index) => checksums[first + index]);
}
