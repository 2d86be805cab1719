import { expect, test } from 'vitest';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { AlignedDevice } from '../../src/source/align.js';
import { MemoryDevice } from '../support/memory-device.js';

const LIMITS = { minBlockBytes: 512, maxRequestBytes: 2048, maxZeroBytes: 4096 };
const turn = () => new Promise(setImmediate);

test.each([1, 511, 4608, 20_001])('concurrent requests of any shape are exact on %i bytes', async (size) => {
  const random = new SeededRandom(size);
  const inner = new MemoryDevice(size);
  inner.before = async () => {
    while (random.below(2)) await turn();
  };
  const device = new AlignedDevice(inner, LIMITS);
  const model = Buffer.alloc(size);
  for (let round = 1; round < 60; round++) {
    const jobs = [];
    for (let at = 0, bytes; at < size; at += bytes) {
      bytes = Math.min(size - at, 1 + random.below(2 ** random.below(14)));
      const value = random.below(3) && 1 + random.below(255);
      model.fill(value, at, at + bytes);
      jobs.push(value ? device.write(at, Buffer.alloc(bytes, value)) : device.zero(at, bytes));
    }
    await Promise.all(jobs);
    const offset = random.below(size);
    const target = Buffer.alloc(1 + random.below(size - offset));
    await device.read(offset, target);
    expect(target.equals(model.subarray(offset, offset + target.length))).toBe(true);
    expect(inner.bytes.equals(model)).toBe(true);
  }
  const outOfLimits = ({ kind, offset, lengthBytes }) =>
    offset % 512 !== 0 ||
    offset + lengthBytes > size ||
    (lengthBytes % 512 !== 0 && offset + lengthBytes !== size) ||
    lengthBytes > (kind === 'zero' ? 4096 : 2048);
  expect(inner.requests.filter(outOfLimits)).toEqual([]);
});

test('a partial write does not undo a whole-block write that overlaps it in time', async () => {
  const inner = new MemoryDevice(512);
  inner.before = ({ kind }) => (kind === 'write' ? turn() : undefined);
  const device = new AlignedDevice(inner, LIMITS);
  await Promise.all([device.write(0, Buffer.alloc(512, 1)), device.write(0, Buffer.alloc(1, 2))]);
  expect(inner.bytes[511]).toBe(1);
});

test('a trim is rounded inward, and extents are clipped', async () => {
  const inner = new MemoryDevice(4096);
  inner.extents = async () => [true, false].map((hole) => ({ lengthBytes: 512, hole, zero: hole }));
  const device = new AlignedDevice(inner, LIMITS);
  await device.trim(1, 1100);
  expect(inner.requests).toMatchObject([{ offset: 512, lengthBytes: 512 }]);
  expect(await device.extents(500, 20)).toMatchObject([{ lengthBytes: 12 }, { lengthBytes: 8 }]);
});

test('a failed request keeps its buffer until every piece has settled', async () => {
  const inner = new MemoryDevice(4096);
  inner.bytes.fill(7);
  inner.before = ({ offset }) => (offset === 0 ? Promise.reject(new Error('bad sector')) : turn());
  const target = Buffer.alloc(4096);
  await expect(new AlignedDevice(inner, LIMITS).read(0, target)).rejects.toThrow('bad sector');
  expect(target[4095]).toBe(7);
});
