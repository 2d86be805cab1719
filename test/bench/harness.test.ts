import { readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { chartOf } from '../../bench/chart.js';
import { Bench } from '../../bench/group.js';
import { reads, runLoad, sequential, writes } from '../../bench/load.js';
import { formatResults } from '../../bench/report.js';
import { Rig } from '../../bench/rig.js';
import { KIB, MIB } from '../../src/util/units.js';
import { testNeeding } from '../support/needs.js';

function newRig() {
  const rig = new Rig(tmpdir());
  onTestFinished(() => rig.close());
  return rig;
}

/** A server, and the requests that it has seen. */
async function loggingServer() {
  const rig = newRig();
  const log = rig.path('log');
  const server = await rig.nbdkit('server', '--filter=log', 'memory', '16M', `logfile=${log}`);
  const seen = () =>
    [...readFileSync(log, 'utf8').matchAll(/ (Read|Write|Flush) id=\d+(?: offset=(\S+) count=(\S+))?/g)].map(
      ([, kind, offset, count]) => ({ kind, offset: Number(offset), count: Number(count) }),
    );
  return { server, seen };
}

test('sides take turns, and the report gives the median ratio to each rival', async () => {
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
  const sides = [side('A', [2, 30, 9]), side('B', [1, 3, 9]), side('C', [4, 60, 90])] as const;
  const comparisons = await bench.compare({ load: 'a < b', unit: 'IOPS' }, ...sides);
  bench.figure({ name: 'Memory', value: 100, unit: 'MiB' });
  expect(order).toBe('ABCBCACAB');
  expect(comparisons).toMatchObject([
    { ratio: 2, ours: { rate: 9, maxUs: 30 }, theirs: { rate: 3 } },
    { ratio: 0.5, theirs: { rate: 60 } },
  ]);
  expect(formatResults(results)).toMatch(/2\.00x \| 1\.00x to 10\.0x .* 0\.50x .* 100 MiB/s);
  expect(chartOf(results.comparisons)).toMatch(/a &lt; b.*<rect class="faster".*<rect class="slower"/s);
});

testNeeding('nbdkit')('the client writes each place once, and flushes as often as it is asked', async () => {
  const { server, seen } = await loggingServer();
  const load = { ...sequential(writes(4 * KIB, 3)), flushEveryBytes: 16 * KIB };
  await runLoad(server, load, { startBytes: MIB, spanBytes: 32 * KIB });
  const requests = seen();
  const offsets = requests.filter(({ kind }) => kind === 'Write').map(({ offset }) => offset);
  expect(requests.map(({ kind }) => kind[0]).join('')).toBe('WWWWFWWWWF');
  expect(offsets.toSorted()).toEqual(Array.from({ length: 8 }, (_, index) => MIB + index * 4 * KIB));
});

testNeeding('nbdkit')('the client keeps its place in replies that arrive in pieces', async () => {
  const { server, seen } = await loggingServer();
  await runLoad(server, reads(2 * MIB, 4), { spanBytes: 8 * MIB, totalBytes: 40 * MIB });
  expect(seen()).toHaveLength(20);
  expect(seen().filter(({ offset, count }) => count !== 2 * MIB || offset > 6 * MIB)).toEqual([]);
});

testNeeding('nbdkit')('a request that fails ends the run, and is not counted as speed', async () => {
  const server = await newRig().nbdkit('server', '--filter=error', 'null', '1M', 'error-pread-rate=1');
  await expect(runLoad(server, reads(4 * KIB, 4), { spanBytes: MIB })).rejects.toThrow('failed with error 5');
});
