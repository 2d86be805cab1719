import { createHash } from 'node:crypto';
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Origin } from '../../src/read-cache/clean-reader.js';

/** Partition tables and superblocks lie here, and change with nearly every mount. */
const HEAD_BLOCKS = 16;
const SPREAD_SAMPLES = 32;

/**
 * Names what a host reads, by the disk's name, its size and samples of its content. The samples keep apart
 * hosts that started before and after an image was replaced; they cannot prove two disks equal.
 */
export async function imageKeyOf(name: string, origin: Origin): Promise<string> {
  const blocks = Math.ceil(origin.sizeBytes / BLOCK_BYTES);
  const read = async (block: number, count: number): Promise<Buffer> => {
    const data = Buffer.allocUnsafe(count * BLOCK_BYTES);
    await origin.read(block, data);
    return data;
  };
  const spread = Array.from(
    { length: SPREAD_SAMPLES },
    (_, at) => Math.ceil((blocks * (at + 1)) / SPREAD_SAMPLES) - 1,
  );
  const samples = await Promise.all([
    read(0, Math.min(blocks, HEAD_BLOCKS)),
    ...spread.filter((block) => block >= HEAD_BLOCKS).map((block) => read(block, 1)),
  ]);
  const hash = createHash('sha256').update(JSON.stringify([name, origin.sizeBytes]));
  for (const sample of samples) hash.update(sample);
  return hash.digest('hex').slice(0, 32);
}
