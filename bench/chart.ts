import type { Comparison } from './group.js';
import { formatRatio } from './report.js';

const [WIDTH, PLOT_LEFT, PLOT_RIGHT, TOP, ROW] = [860, 400, 790, 64, 22];
const STYLE = `
  text { font: 13px system-ui, sans-serif; fill: #1f2328 }
  .head { font-weight: 600 } .note { fill: #59636e; font-size: 12px }
  .page { fill: #fff } .grid { stroke: #d1d9e0 } .level { stroke: #1f2328 }
  .faster { fill: #2f81f7 } .slower { fill: #d4761a }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc } .note { fill: #9198a1 }
    .page { fill: #0d1117 } .grid { stroke: #3d444d } .level { stroke: #f0f6fc }
  }`;

/** Each ratio as a bar from 1x, on a logarithmic axis, so that twice and half look alike. */
export function chartOf(comparisons: readonly Comparison[]): string {
  const powers = comparisons.map(({ ratio }) => Math.log2(ratio));
  const [low, high] = [Math.floor(Math.min(-1, ...powers)), Math.ceil(Math.max(1, ...powers))];
  const xOf = (ratio: number): number =>
    Math.round(PLOT_LEFT + ((Math.log2(ratio) - low) / (high - low)) * (PLOT_RIGHT - PLOT_LEFT));
  const rows: string[] = [];
  let [y, heading] = [TOP, ''];
  const titles = comparisons.map(titleOf);
  for (const row of comparisons.toSorted((a, b) => titles.indexOf(titleOf(a)) - titles.indexOf(titleOf(b)))) {
    const title = titleOf(row);
    if (title !== heading) rows.push(text(16, (y += ROW + 8), 'head', (heading = title)));
    rows.push(...bar(row, (y += ROW), xOf));
  }
  const grid = Array.from({ length: high - low + 1 }, (_, step) => 2 ** (low + step)).flatMap((ratio) => [
    line(xOf(ratio), TOP + 8, y + 10, ratio === 1 ? 'level' : 'grid'),
    text(xOf(ratio) - 8, TOP, 'note', `${ratio}x`),
  ]);
  const height = y + ROW;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>Speed as a ratio to each alternative</title><style>${STYLE}\n</style>`,
    '<rect class="page" width="100%" height="100%"/>',
    text(16, 24, 'head', 'Speed as a ratio to each alternative'),
    text(16, 42, 'note', 'Right of 1x is faster. Each bar is the median of runs that took turns.'),
    ...grid,
    ...rows,
    '</svg>\n',
  ].join('\n');
}

function titleOf({ ours, theirs }: Comparison): string {
  return `${ours.name}, beside ${theirs.name}`;
}

function bar(row: Comparison, y: number, xOf: (ratio: number) => number): string[] {
  const [left, right] = [xOf(Math.min(1, row.ratio)), xOf(Math.max(1, row.ratio))];
  const kind = row.ratio >= 1 ? 'faster' : 'slower';
  return [
    text(28, y, 'load', row.load),
    `<rect class="${kind}" x="${left}" y="${y - 11}" width="${Math.max(2, right - left)}" height="13"/>`,
    text(PLOT_RIGHT + 14, y, 'head', formatRatio(row.ratio)),
  ];
}

function line(x: number, top: number, bottom: number, kind: string): string {
  return `<line class="${kind}" x1="${x}" x2="${x}" y1="${top}" y2="${bottom}"/>`;
}

function text(x: number, y: number, kind: string, words: string): string {
  return `<text class="${kind}" x="${x}" y="${y}">${words.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`;
}
