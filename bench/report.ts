import type { Comparison, Figure, Results, Sample } from './group.js';

export function formatRatio(ratio: number): string {
  return `${ratio.toFixed(ratio < 10 ? 2 : 1)}x`;
}

/** Markdown tables, aligned so that they read well on a terminal too. */
export function formatResults({ comparisons, figures }: Results): string {
  const pairs = ['Rate', 'p50 µs', 'p99 µs', 'CPU µs', "Client's core"];
  const tables = [
    table(['Ours', 'Beside', 'Load', 'Ratio', 'Range', ...pairs], comparisons.map(comparisonRow)),
    table(['Figure', 'Measured'], figures.map(figureRow)),
  ];
  return tables.filter(Boolean).join('\n\n');
}

function comparisonRow(row: Comparison): string[] {
  const pair = (key: keyof Sample): string => `${number(row.ours[key])} / ${number(row.theirs[key])}`;
  return [
    row.ours.name,
    row.theirs.name,
    row.load,
    formatRatio(row.ratio),
    `${formatRatio(Math.min(...row.ratios))} to ${formatRatio(Math.max(...row.ratios))}`,
    `${pair('rate')} ${row.unit}`,
    ...(['p50Us', 'p99Us', 'cpuUs', 'clientShare'] as const).map(pair),
  ];
}

function figureRow(row: Figure): string[] {
  const unit = row.unit && ` ${row.unit}`;
  return [row.name, `${number(row.value)}${unit}`];
}

function number(value: number | undefined): string {
  return value?.toLocaleString('en', { maximumSignificantDigits: 3 }) ?? '-';
}

function table(head: string[], rows: string[][]): string {
  if (rows.length === 0) return '';
  const widths = head.map((_, column) => Math.max(...[head, ...rows].map((row) => row[column].length)));
  const line = (cells: string[]): string =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}
