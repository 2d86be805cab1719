import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DirtyIndex } from '../../src/cache/dirty-index.js';
import { buildRecord } from '../../src/log/record.js';

const SLOTS = 40;
const step = fc.record({
  kind: fc.constantFrom('data', 'data', 'zero', 'retire'),
  block: fc.nat(11),
  count: fc.integer({ min: 1, max: 4 }),
});

test.each([0, 2 ** 32 - 6, 2 ** 41 - 16])(
  'the index finds the newest copy of each block from %d on, as a list does',
  (base) => {
    const property = fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps) => {
      const index = new DirtyIndex(SLOTS);
      const records = [];
      let head = 0;
      const positionOf = (record, block) =>
        record.position + (record.kind === 'data' ? 1 + block - record.block : 0);
      const newest = (block, list = records) =>
        list.findLast((record) => record.block <= block && block < record.block + record.count);
      const blocks = Array.from({ length: 16 }, (_, at) => base + at);
      for (const { kind, block, count } of steps) {
        if (kind === 'retire' || head + 5 - index.start > SLOTS) {
          const window = records.splice(0, count);
          const end = records[0]?.position ?? head;
          const due = blocks.filter((one) => newest(one, window)?.kind === 'data');
          expect(index.plan(index.start, end, end)).toMatchObject({
            blocks: due,
            positions: due.map((one) => positionOf(newest(one, window), one)),
          });
          expect(index.plan(index.start, end, head).blocks).toEqual(due.filter((one) => !newest(one)));
          index.retire(end);
        } else {
          const fields = {
            volumeId: Buffer.alloc(8),
            epoch: 1,
            sequence: 1,
            wallMs: 0,
            kind,
            extents: [{ block: base + block, count }],
          };
          const { header } = buildRecord(fields, kind === 'data' ? [Buffer.alloc(count * 4096)] : []);
          index.add(header);
          records.push({ kind, block: base + block, count, position: head });
          head += 1 + header.blockCount;
        }
        expect(blocks.map((one) => index.find(one))).toEqual(
          blocks.map((one) => (newest(one) ? positionOf(newest(one), one) : -1)),
        );
      }
    });
    fc.assert(property, { seed: 1, numRuns: 30 });
  },
);
