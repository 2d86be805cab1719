import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { blocksMatch, forEachChecksum } from '../../src/util/checksum.js';

const BLOCK = 4096;
const SEED = { seed: 1, numRuns: 100 };

/** Blocks at an odd place in a larger buffer, as they lie in a message. */
const someBlocks = fc
  .record({ count: fc.integer({ min: 1, max: 256 }), salt: fc.nat() })
  .map(({ count, salt }) => {
    const blocks = Buffer.alloc(count * BLOCK + 50).subarray(29, 29 + count * BLOCK);
    const each = Array.from({ length: count }, (_, at) => blocks.subarray(at * BLOCK, (at + 1) * BLOCK));
    return { blocks, sums: each.map((block, at) => crc32(block.fill(`${salt} ${at};`))) };
  });

test("each block's checksum is zlib's CRC-32, and together they match", () => {
  fc.assert(
    fc.property(someBlocks, ({ blocks, sums }) => {
      const found = [];
      forEachChecksum(blocks, (sum) => found.push(sum));
      expect(found).toEqual(sums);
      expect(blocksMatch(blocks, (at) => sums[at])).toBe(true);
    }),
    SEED,
  );
});

test('a bad bit in a block, or in a checksum, is found', () => {
  fc.assert(
    fc.property(someBlocks, fc.nat(), ({ blocks, sums }, place) => {
      const wrong = sums.with(place % sums.length, sums[place % sums.length] ^ (1 << place));
      expect(blocksMatch(blocks, (at) => wrong[at])).toBe(false);
      blocks[(place >> 3) % blocks.length] ^= 1 << (place & 7);
      expect(blocksMatch(blocks, (at) => sums[at])).toBe(false);
    }),
    SEED,
  );
});

test('blocks that changed places, or share one fault, do not hide each other', () => {
  const [first, second] = [Buffer.alloc(BLOCK, 'first'), Buffer.alloc(BLOCK, 'second')];
  const sums = [crc32(first), crc32(second)];
  expect(blocksMatch(Buffer.concat([second, first]), (at) => sums[at])).toBe(false);
  first[7] ^= 4;
  second[7] ^= 4;
  expect(blocksMatch(Buffer.concat([first, second]), (at) => sums[at])).toBe(false);
});
