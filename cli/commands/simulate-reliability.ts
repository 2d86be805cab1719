import { writeFile } from 'node:fs/promises';
import { ASSUMPTIONS, type Risks, YEAR_MS } from '../../models/reliability/model.js';
import { plotReliability } from '../../models/reliability/plot.js';
import { type Comparison, type Finding, studyReliability } from '../../models/reliability/study.js';
import { count, duration, path, scalar, toggle } from '../../settings/kinds.js';
import { optional, withDefault } from '../../settings/setting.js';
import { BelayError, messageOf, refuse } from '../../src/errors.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { defineCommand } from '../support/command.js';

const MAX_YEARS = 1e6;

const years = scalar(
  'YEARS',
  (value) => {
    const number = Number(/^(\d*\.?\d+)\s*(y|years?)?$/i.exec(value)?.[1]);
    return number > 0 && number <= MAX_YEARS
      ? number
      : refuse(`"${value}" is not a number of years above 0 and up to a million. Write it like 5y or 0.5y.`);
  },
  (number) => `${number}y`,
);

const share = scalar(
  'SHARE',
  (value) => {
    const [, digits, percent] = /^(\d*\.?\d+)\s*(%?)$/.exec(value) ?? [];
    const number = Number(digits) / (percent ? 100 : 1);
    return number <= 1 ? number : refuse(`"${value}" is not a share from 0 to 1. Write it like 2% or 0.02.`);
  },
  (number) => `${Number((number * 100).toPrecision(6))}%`,
);

const time = duration(1);

function figure(number: number): string {
  return number >= 0.001 && number < 1e5 ? String(Number(number.toPrecision(3))) : number.toExponential(2);
}

function cells({ closedForm, monteCarlo: { value, standardError } }: Comparison): string[] {
  return [figure(closedForm), `${figure(value)} ±${((100 * standardError) / (value || 1)).toFixed(1)}%`];
}

function table(findings: readonly Finding[], horizon: number): string[] {
  const rows = findings.map(({ replicas, meanYearsToLoss, lossChances }) => {
    const last = lossChances[lossChances.length - 1];
    return [String(replicas), ...cells(meanYearsToLoss), ...cells(last), (1 - last.closedForm).toFixed(9)];
  });
  const widths = [10, 13, 18, 13, 18, 0];
  return [
    `${''.padEnd(10)}${'Mean years to data loss'.padEnd(31)}Chance of a loss in ${years.show(horizon)}`,
    ...[
      ['Replicas', 'closed form', 'Monte Carlo', 'closed form', 'Monte Carlo', `R(${years.show(horizon)})`],
      ...rows,
    ].map((row) => row.map((cell, at) => cell.padEnd(widths[at])).join('')),
  ];
}

export default defineCommand({
  // prettier-ignore
  settings: {
    'host-mttf': withDefault(years, 10, 'The mean time until a host fails for good'),
    'ssd-mttf': withDefault(years, 50, 'The mean time until its SSD does'),
    takeover: withDefault(time, 60_000, "From the replicator's death until the circle has flushed"),
    'dirty-window': withDefault(time, 300_000, "From a replica's death until the replicator has drained"),
    correlated: withDefault(share, 0, 'The share of failures that take the whole circle at once'),
    horizon: withDefault(years, 5, 'How far R(t) is followed'),
    trials: withDefault(count(10_000, 10_000_000), 200_000, 'About how many failures each Monte Carlo estimate plays out'),
    seed: withDefault(count(0, 2 ** 32 - 1), 1, 'The same seed gives the same figures'),
    plot: optional(path('FILE'), 'Write R(t) to this file, as SVG'),
    json: withDefault(toggle, false, 'Print the figures and the curves as JSON'),
  },
  examples: ['belay simulate reliability --host-mttf 3y --correlated 1% --plot reliability.svg'],
  async run(values) {
    const risks: Risks = {
      failuresPerYear: 1 / values['host-mttf'] + 1 / values['ssd-mttf'],
      correlatedShare: values.correlated,
      takeoverYears: values.takeover / YEAR_MS,
      dirtyWindowYears: values['dirty-window'] / YEAR_MS,
    };
    const findings = studyReliability(risks, values.horizon, values.trials, new SeededRandom(values.seed));
    const agrees = findings.every((finding) => finding.agrees);
    const caption = `A machine fails every ${figure(1 / risks.failuresPerYear)} years; ${share.show(values.correlated)} of failures are correlated; takeover ${time.show(values.takeover)}; dirty window ${time.show(values['dirty-window'])}.`;

    if (values.plot !== undefined) {
      await writeFile(values.plot, plotReliability(risks, findings, caption)).catch((error) => {
        throw new BelayError('IO', `Cannot write the plot (${messageOf(error)}). Choose another --plot.`);
      });
    }
    const report = [
      `${caption}\n`,
      ...table(findings, values.horizon),
      agrees
        ? '\nThe two methods agree. ± is one standard error.'
        : '\nThe two methods DISAGREE. Try more --trials; if that does not help, trust neither.',
      ...(values.correlated === 0 ? ['Real failures are not all independent: try --correlated 1%.'] : []),
      '\nAssumptions:',
      ...ASSUMPTIONS.map((assumption) => `- ${assumption}`),
    ];
    console.log(
      values.json ? JSON.stringify({ risks, assumptions: ASSUMPTIONS, findings }) : report.join('\n'),
    );
    return agrees ? 0 : 1;
  },
});
