import { randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import { SeededRandom } from '../../src/host/seeded-random.js';

/** Writes, zeroes and reads an empty device at any alignment, many at a time. Returns what it must hold. */
export async function exerciseSource(device, seed = 1) {
  const random = new SeededRandom(seed);
  const { sizeBytes } = device.info;
  const model = Buffer.alloc(sizeBytes);
  for (let round = 0; round < 3; round++) {
    const jobs = [];
    for (let at = 0, lengthBytes; at < sizeBytes; at += lengthBytes) {
      lengthBytes = Math.min(sizeBytes - at, 1 + random.below(2 ** (4 + random.below(18))));
      const [offset, length] = [at, lengthBytes];
      const options = { fua: random.below(20) === 0, mayPunch: random.below(2) === 0 };
      const kind = random.below(5);
      const data = kind < 2 ? randomBytes(length) : Buffer.alloc(length);
      if (kind < 4) data.copy(model, offset);
      if (kind < 2) jobs.push(device.write(offset, data, options));
      if (kind === 2) jobs.push(device.zero(offset, length, options));
      if (kind === 3) jobs.push(device.trim(offset, length).then(() => device.zero(offset, length, options)));
    }
    await Promise.all(jobs);
    const offset = random.below(1000);
    const target = Buffer.alloc(sizeBytes - offset, 0xee);
    await device.read(offset, target);
    expect(target.equals(model.subarray(offset))).toBe(true);
  }
  await device.flush();
  return model;
}
