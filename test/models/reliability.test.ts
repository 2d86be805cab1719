import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { spawnSync } from 'node:child_process';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { lossesPerYear } from '../../models/reliability/model.js';
import { agree, studyReliability } from '../../models/reliability/study.js';
import { SeededRandom } from '../../src/host/seeded-random.js';

const RISKS = { failuresPerYear: 0.1, correlatedShare: 0, takeoverYears: 2e-6, dirtyWindowYears: 1e-5 };

function simulate(...flags) {
  return spawnSync(process.execPath, ['dist/cli/main.js', 'simulate', 'reliability', ...flags], {
    encoding: 'utf8',
  });
}

/** Waits for real losses, with no weights, and with the time that incidents take. */
function yearsUntilLoss(risks, replicas, random) {
  const life = (share) => -Math.log(1 - random.fraction()) / (risks.failuresPerYear * share);
  const allAtOnce = life(risks.correlatedShare);
  let now = 0;
  while (now < allAtOnce) {
    const [own, ...others] = Array.from({ length: replicas + 1 }, () => life(1 - risks.correlatedShare));
    const drainEnd = Math.min(...others) + risks.dirtyWindowYears;
    const end = own > drainEnd ? drainEnd : own + risks.takeoverYears;
    if (Math.max(own, ...others) < end) return Math.min(allAtOnce, now + Math.max(own, ...others));
    now += end;
  }
  return allAtOnce;
}

test('with no replica, data lives as long as the machine', () => {
  expect(lossesPerYear({ ...RISKS, correlatedShare: 0.3 }, 0)).toBeCloseTo(0.1, 12);
});

test('each replica divides the risk by the chance of a failure while data is exposed', () => {
  for (const replicas of [1, 2, 3]) {
    expect(lossesPerYear(RISKS, replicas) / (0.1 * (0.1 * 1.2e-5) ** replicas)).toBeCloseTo(1, 4);
  }
});

test('no number of replicas beats correlated failures', () => {
  expect(lossesPerYear({ ...RISKS, correlatedShare: 0.01 }, 3)).toBeCloseTo(0.001, 12);
});

test.each([
  [1, 0],
  [1, 0.01],
  [2, 0.001],
])(
  'the closed form matches plain waiting, with %d replicas and a correlated share of %d',
  (replicas, share) => {
    const risks = {
      failuresPerYear: 1,
      correlatedShare: share,
      takeoverYears: 0.004 * replicas ** 2,
      dirtyWindowYears: 0.006 * replicas ** 2,
    };
    const random = new SeededRandom(1);
    const lives = Array.from({ length: replicas === 1 ? 2000 : 300 }, () =>
      yearsUntilLoss(risks, replicas, random),
    );
    const mean = lives.reduce((sum, years) => sum + years) / lives.length;
    expect(Math.abs(mean * lossesPerYear(risks, replicas) - 1)).toBeLessThan(4 / Math.sqrt(lives.length));
  },
);

test.each([
  ['independent failures', {}, 5],
  ['a slow takeover', { takeoverYears: 0.05, dirtyWindowYears: 0.001 }, 5],
  ['a long dirty window', { dirtyWindowYears: 0.09 }, 100],
  ['rare correlated failures', { correlatedShare: 1e-6 }, 5],
  ['only correlated failures', { correlatedShare: 1 }, 1000],
])('Monte Carlo agrees along the whole curve, for %s', (_, changes, horizon) => {
  for (const finding of studyReliability({ ...RISKS, ...changes }, horizon, 50_000, new SeededRandom(7))) {
    const { closedForm, monteCarlo } = finding.meanYearsToLoss;
    expect(monteCarlo.standardError / closedForm).toBeLessThan(0.05);
    expect([finding.meanYearsToLoss, ...finding.lossChances].filter((pair) => !agree(pair))).toEqual([]);
  }
});

test('a Monte Carlo run on skewed dice is told apart', () => {
  const fair = new SeededRandom(1);
  const skewed = { fraction: () => fair.fraction() ** 1.2, id: () => fair.id() };
  expect(studyReliability(RISKS, 5, 50_000, skewed).map(({ agrees }) => agrees)).not.toContain(true);
});

test('the command reports 0 to 3 replicas, and plots both methods', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'belay-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const plot = join(folder, 'r.svg');
  const flags = '--host-mttf 4y --ssd-mttf 4 --correlated 2% --trials 20000 --json'.split(' ');
  const { status, stdout } = simulate(...flags, '--plot', plot);
  expect(status).toBe(0);
  const years = JSON.parse(stdout).findings.map(({ meanYearsToLoss }) =>
    Math.round(meanYearsToLoss.closedForm),
  );
  expect(years).toEqual([2, 100, 100, 100]);
  const svg = await readFile(plot, 'utf8');
  expect(svg.match(/<polyline/g)).toHaveLength(8);
  expect(svg.match(/<circle/g)).toHaveLength(80);
  expect(svg).not.toMatch(/NaN|Infinity/);
});

test.each([
  ['--correlated 5', /not a share/],
  ['--host-mttf 0', /not a number of years/],
  ['--host-mttf 1y --dirty-window 20d', /less than 1% of a machine's mean life/],
  ['--horizon 100000', /within a factor of 100/],
])('%s is refused', (flags, message) => {
  const { status, stderr } = simulate(...flags.split(' '));
  expect(status).not.toBe(0);
  expect(stderr).toMatch(message);
});
