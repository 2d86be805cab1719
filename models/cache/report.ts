import { formatBytes } from '../../src/util/units.js';
import { ratio } from './meter.js';
import type { Result } from './simulation.js';

const BAR_CELLS = 50;
const percent = (share: number): string => `${(100 * share).toFixed(2)}%`;

/** A column is left out if its figure is 0 in every row, unless it always matters. */
const COLUMNS: readonly [
  title: string,
  value: (row: Result) => number,
  show: (value: number) => string,
  always?: true,
][] = [
  ['size', (row) => row.sizeBytes, formatBytes],
  ['local hit', (row) => row.localHitRatio, percent, true],
  ['peer hit', (row) => row.peerHitRatio, percent],
  ['cold miss', (row) => row.coldMissRatio, percent],
  ['hot miss', (row) => row.hotMissRatio, percent, true],
  ['whole hits', (row) => ratio(row.wholeHits, row.reads), percent],
  ['partial hits', (row) => ratio(row.partialHits, row.reads), percent, true],
  ['prefetched', (row) => row.prefetchedBytes, formatBytes],
  ['ms', (row) => row.latencyMs, (ms) => ms.toFixed(3)],
  ['MiB/s', (row) => row.mibPerSecond, (rate) => rate.toFixed(1)],
  ['ABD', (row) => row.abd, (distance) => distance.toFixed(1)],
  ['ECDAL', (row) => row.ecdal, (effect) => effect.toExponential(2)],
  ['ECDAB', (row) => row.ecdab, (effect) => effect.toExponential(2)],
  ['look-ups', (row) => row.contentLookups, String],
];

function table(results: readonly Result[]): string {
  const shown = COLUMNS.filter(([, value, , always]) => always ?? results.some((row) => value(row) !== 0));
  const rows = [
    ['policy', ...shown.map(([title]) => title)],
    ...results.map((row) => [row.policy, ...shown.map(([, value, show]) => show(value(row)))]),
  ];
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows
    .map((row) =>
      row.map((cell, column) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column])).join('  '),
    )
    .join('\n');
}

function chart(results: readonly Result[]): string {
  const width = Math.max(...results.map(({ policy }) => policy.length));
  const lines = ['Bytes read from: █ this cache  ▒ a peer  · the source'];
  results.forEach(({ policy, sizeBytes, localHitRatio, peerHitRatio }, at) => {
    if (results[at - 1]?.sizeBytes !== sizeBytes) lines.push('', formatBytes(sizeBytes));
    const hitRatio = localHitRatio + peerHitRatio;
    const bar = '█'
      .repeat(Math.round(localHitRatio * BAR_CELLS))
      .padEnd(Math.round(hitRatio * BAR_CELLS), '▒');
    lines.push(
      `  ${policy.padEnd(width)}  ${bar.padEnd(BAR_CELLS, '·')}  ${percent(hitRatio).padStart(7)} cached`,
    );
  });
  return lines.join('\n');
}

export const REPORTS = {
  table,
  chart,
  json: (results: readonly Result[]): string => JSON.stringify({ results }, undefined, 2),
};
