import { expect, test } from 'vitest';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { ChunkIndex } from '../../src/read-cache/policy/chunk-index.js';
import { DEFAULT_POLICY, LOCAL_POLICIES } from '../../src/read-cache/policy/local-policies.js';

const SLOTS = 1000;
const READS = 100_000;

function hitRatio(policy, makeWorkload) {
  const index = new ChunkIndex(SLOTS, LOCAL_POLICIES[policy]);
  const chunkAt = makeWorkload(new SeededRandom(1));
  let hits = 0;
  for (let step = 0; step < READS; step++) {
    const chunk = chunkAt(step);
    const slot = index.find(chunk);
    if (slot < 0) index.admit(chunk);
    else index.policy.used(slot, true);
    if (slot >= 0) hits++;
  }
  return hits / READS;
}

// The inverse of a continuous power law.
const zipf = (skew) => (random) => () =>
  Math.floor((1 + random.fraction() * ((20 * SLOTS) ** (1 - skew) - 1)) ** (1 / (1 - skew)));
const loop = (length) => () => {
  let next = 0;
  return () => 1e6 + (next++ % length);
};
const scan = () => (step) => 1e7 + step;
const turns =
  (length, ...workloads) =>
  (random) => {
    const parts = workloads.map((workload) => workload(random));
    return (step) => parts[Math.floor(step / length) % parts.length](step);
  };

test.each([
  ['Zipf 0.6', zipf(0.6)],
  ['Zipf 0.9', zipf(0.9)],
  ['Zipf 1.2', zipf(1.2)],
  ['a loop that fits', loop(0.95 * SLOTS)],
  ['a loop that does not fit', loop(1.2 * SLOTS)],
  ['Zipf with bursts of scanning', turns(2 * SLOTS, zipf(0.9), scan)],
  ['Zipf beside a scan', turns(1, zipf(0.9), scan)],
  ['a loop beside a scan', turns(1, loop(0.7 * SLOTS), scan)],
  ['Zipf, a loop and a scan', turns(100, zipf(0.9), loop(0.5 * SLOTS), scan)],
])('the default policy hits at least as often as LRU on %s', (_, workload) => {
  expect(hitRatio(DEFAULT_POLICY, workload)).toBeGreaterThanOrEqual(hitRatio('lru', workload));
});

test.each([
  ['a window that slides', (random) => (step) => Math.floor(step / 8) + random.below(0.7 * SLOTS)],
  ['chunks read twice, half a cache apart', () => (step) => (step >> 1) - (step % 2) * (SLOTS / 4) + SLOTS],
  ['Zipf that moves', (random) => (step) => zipf(0.9)(random)() + 1e5 * Math.floor(step / 10_000)],
  ['Zipf with bursts of scanning', turns(2 * SLOTS, zipf(0.9), scan)],
  ['a loop beside a scan', turns(1, loop(0.7 * SLOTS), scan)],
  ['Zipf, a loop and a scan', turns(100, zipf(0.9), loop(0.5 * SLOTS), scan)],
])('the default policy is within 3 points of the better of lru and s3-fifo on %s', (_, workload) => {
  const best = Math.max(hitRatio('lru', workload), hitRatio('s3-fifo', workload));
  expect(hitRatio(DEFAULT_POLICY, workload)).toBeGreaterThan(best - 0.03);
});

test.each([DEFAULT_POLICY, 's3-fifo'])(
  'under %s a scan of ten times the cache leaves the working set in it',
  (policy) => {
    const index = new ChunkIndex(SLOTS, LOCAL_POLICIES[policy]);
    const hot = Array.from({ length: 0.8 * SLOTS }, (_, chunk) => chunk);
    for (const chunk of hot) index.policy.used(index.admit(chunk), true);
    // Each chunk of the scan is read in parts, which is no sign of reuse.
    for (let chunk = 0; chunk < 10 * SLOTS; chunk++) index.policy.used(index.admit(1e6 + chunk), false);
    expect(hot.filter((chunk) => index.find(chunk) < 0)).toEqual([]);
  },
);
