import { tmpdir } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { chartOf } from '../../bench/chart.js';
import { fio, LOADS } from '../../bench/fio.js';
import { Bench } from '../../bench/group.js';
import { formatResults } from '../../bench/report.js';
import { evict, Rig } from '../../bench/rig.js';
import { MIB } from '../../src/util/units.js';
import { testNeeding } from '../support/needs.js';

test('sides take turns, and the report gives the median of the ratios and marks a miss', async () => {
  const results = { comparisons: [], figures: [] };
  const bench = new Bench('group', undefined, { quick: true, rounds: 3, seconds: 1 }, results);
  let order = '';
  const side = (name, rates) => ({
    name,
    async measure(round) {
      order += name;
      return { rate: rates[round], maxUs: rates[round] };
    },
  });
  const row = { load: 'a < b', unit: 'IOPS', atLeast: 2.5 };
  const comparison = await bench.compare(row, side('A', [2, 30, 9]), side('B', [1, 3, 9]));
  bench.figure({ name: 'Memory', value: 100, unit: 'MiB', atMost: 150 });
  expect(order).toBe('ABBAAB');
  expect(comparison).toMatchObject({ ratio: 2, ours: { rate: 9, maxUs: 30 }, theirs: { rate: 3 } });
  expect(formatResults(results)).toMatch(/2\.00x .* ≥ 2\.5x, MISSED .* ≤ 150 MiB, met/s);
  expect(chartOf(results.comparisons)).toMatch(/a &lt; b.*<rect class="missed"/s);
});

testNeeding('fio', 'nbdkit')(
  "a run yields a rate and latencies, and the server's use of the machine",
  async () => {
    const rig = new Rig(tmpdir());
    onTestFinished(() => rig.close());
    const image = rig.image(MIB);
    const server = await rig.slowSource(image);
    const sample = await fio(server, `${LOADS['4 KiB random write, depth 32']} --size=1M`);
    await evict(image);
    expect(sample.p50Us).toBeGreaterThan(1900);
    expect(sample.p99Us).toBeGreaterThanOrEqual(sample.p50Us);
    expect(Math.min(sample.rate, server.daemons[0].peakMemoryBytes())).toBeGreaterThan(0);
    expect(sample.cpuUs).toBeGreaterThanOrEqual(0);
  },
);
