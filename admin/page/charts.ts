import type Plot from 'uplot';
import { formatBytes } from '../../src/util/units.js';
import type { Point, Sample } from '../report.js';
import { byId, html } from './dom.js';

declare const uPlot: typeof Plot;

interface Figure {
  readonly title: string;
  readonly series: readonly (readonly [label: string, key: Exclude<keyof Point, 'name'>])[];
  readonly format: (value: number) => string;
  /** The axis reaches at least this far, so that an idle chart has sensible ticks. */
  readonly leastTop: number;
  readonly steps?: number[];
}

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const BYTES = {
  format: formatBytes,
  leastTop: 2 ** 20,
  steps: Array.from({ length: 50 }, (_, power) => 2 ** power),
};
const HEIGHT = 140;
const LEAST_SPAN_SECONDS = 30;

// prettier-ignore
const FIGURES: readonly Figure[] = [
  { title: 'Requests a second', series: [['read', 'readsPerSecond'], ['write', 'writesPerSecond']], format: (n) => compact.format(n), leastTop: 10 },
  { title: 'Mean latency', series: [['read', 'readLatencyMs'], ['write', 'writeLatencyMs']], format: (ms) => `${compact.format(ms)} ms`, leastTop: 0.2 },
  { title: 'Dirty data', series: [['size', 'dirtyBytes']], ...BYTES },
  { title: 'Replica lag', series: [['slowest', 'lagBytes']], ...BYTES },
];

/** Asked at each draw, so the charts follow a change of theme. */
const colour =
  (name: string, alpha = '') =>
  (): string =>
    getComputedStyle(document.documentElement).getPropertyValue(name) + alpha;

function clockTime(seconds: number): string {
  return new Date(seconds * 1000).toLocaleTimeString('en-GB');
}

function plot({ series, format, leastTop, steps }: Figure, holder: HTMLElement): Plot {
  const axis = { stroke: colour('--faint'), ticks: { show: false }, font: '11px system-ui, sans-serif' };
  const grid = { stroke: colour('--line'), width: 1 };
  const lines = series.map(([label], at): Plot.Series => {
    const name = at === series.length - 1 ? '--first' : '--second';
    const value: Plot.Series.Value = (self, hovered: number | null, index, position) => {
      const shown = position === null ? self.data[index]?.at(-1) : hovered;
      return typeof shown === 'number' ? format(shown) : '-';
    };
    return {
      label,
      value,
      stroke: colour(name),
      fill: colour(name, '1c'),
      width: 1.5,
      points: { show: false },
    };
  });
  const options: Plot.Options = {
    width: holder.clientWidth,
    height: HEIGHT,
    // Half of a time's label may stand beyond the last sample.
    padding: [10, 28, 0, 0],
    cursor: { y: false, drag: { x: false, y: false } },
    scales: {
      x: { range: (_, first, last) => [Math.min(first, last - LEAST_SPAN_SECONDS), last] },
      y: { range: (_, __, most) => [0, Math.max(leastTop, most * 1.1)] },
    },
    axes: [
      { ...axis, grid: { show: false }, size: 24, space: 64, values: (_, ticks) => ticks.map(clockTime) },
      { ...axis, grid, size: 62, incrs: steps, values: (_, ticks) => ticks.map(format) },
    ],
    series: [{}, ...lines],
  };
  const chart = new uPlot(options, [[], ...series.map(() => [])], holder);
  new ResizeObserver(() => chart.setSize({ width: holder.clientWidth, height: HEIGHT })).observe(holder);
  return chart;
}

const charts = FIGURES.map((figure) => {
  const holder = html('div');
  const title = html('h2');
  const card = byId('charts').appendChild(html('section', {}, title, holder));
  return { figure, card, title, chart: plot(figure, holder) };
});

/** A replica sees no requests, so it has one chart. */
export function drawCharts(samples: readonly Sample[], volume: string, served: boolean): void {
  const times = samples.map(({ wallMs }) => wallMs / 1000);
  const points = samples.map((sample) => sample.points.find(({ name }) => name === volume));
  for (const { figure, card, title, chart } of charts) {
    title.textContent = served ? figure.title : 'Copy of the write log';
    card.hidden = !served && figure.series[0][1] !== 'dirtyBytes';
    chart.setData([times, ...figure.series.map(([, key]) => points.map((point) => point?.[key] ?? null))]);
  }
}
