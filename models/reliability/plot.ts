import { lossChance, type Risks } from './model.js';
import type { Finding } from './study.js';

const [WIDTH, HEIGHT] = [900, 440];
const [PANEL_WIDTH, PANEL_HEIGHT, PANEL_TOP] = [350, 270, 90];
const LINE_POINTS = 100;
/** Told apart with any colour vision (Okabe and Ito). */
const COLOURS = ['#d55e00', '#e69f00', '#009e73', '#0072b2'];
/** The curves for 1 to 3 replicas often coincide, so each is thinner than the one beneath it. */
const STROKES = [2, 6, 3.5, 1.5];

interface Axis {
  readonly title: string;
  /** Places a chance of loss: 0 is the bottom of the panel, and 1 the top. */
  place(chance: number): number;
  readonly ticks: readonly (readonly [height: number, label: string])[];
}

const FIFTHS = [0, 0.2, 0.4, 0.6, 0.8, 1];
const RELIABILITY: Axis = {
  title: 'R(t): the chance of no loss',
  place: (chance) => 1 - chance,
  ticks: FIFTHS.map((height) => [height, String(height)]),
};

function logarithmicAxis(least: number): Axis {
  const step = Math.max(1, Math.ceil(-Math.log10(least) / 7));
  const steps = Math.max(1, Math.ceil(-Math.log10(least) / step));
  return {
    title: '1 − R(t): the chance of a loss',
    place: (chance) => Math.max(0, 1 + Math.log10(chance) / (step * steps)),
    ticks: Array.from({ length: steps + 1 }, (_, at) => [1 - at / steps, at === 0 ? '1' : `1e−${at * step}`]),
  };
}

function text(x: number, y: number, words: string, anchor = 'start', more = ''): string {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}" ${more}>${words}</text>`;
}

function panel(left: number, axis: Axis, risks: Risks, findings: readonly Finding[]): string[] {
  const horizon = Math.max(...findings[0].lossChances.map(({ years }) => years));
  const x = (years: number): number => Number((left + (PANEL_WIDTH * years) / horizon).toFixed(1));
  const y = (height: number): number => Number((PANEL_TOP + PANEL_HEIGHT * (1 - height)).toFixed(1));
  const times = Array.from({ length: LINE_POINTS }, (_, at) => (horizon * (at + 1)) / LINE_POINTS);
  return [
    text(left, PANEL_TOP - 14, axis.title, 'start', 'font-weight="bold"'),
    ...axis.ticks.flatMap(([height, label]) => [
      `<path d="M${left} ${y(height)}h${PANEL_WIDTH}" stroke="#ddd"/>`,
      text(left - 8, y(height) + 4, label, 'end'),
    ]),
    ...FIFTHS.map((share) =>
      text(x(share * horizon), y(0) + 18, String(Number((share * horizon).toPrecision(3))), 'middle'),
    ),
    text(x(horizon / 2), y(0) + 36, 'years', 'middle'),
    ...findings.flatMap(({ replicas, lossChances }) => {
      const line = times.map((years) => `${x(years)},${y(axis.place(lossChance(risks, replicas, years)))}`);
      return [
        `<g fill="none" stroke="${COLOURS[replicas]}">`,
        `<polyline stroke-width="${STROKES[replicas]}" points="${line.join(' ')}"/>`,
        ...lossChances.map(
          ({ years, monteCarlo }) =>
            `<circle cx="${x(years)}" cy="${y(axis.place(monteCarlo.value))}" r="${2 + STROKES[replicas]}" fill="#fff"/>`,
        ),
        '</g>',
      ];
    }),
  ];
}

/** An SVG of R(t), and of 1 - R(t) on a logarithmic scale. `caption` holds no markup. */
export function plotReliability(risks: Risks, findings: readonly Finding[], caption: string): string {
  const least = Math.min(
    ...findings.map(({ replicas, lossChances }) => lossChance(risks, replicas, lossChances[0].years / 10)),
  );
  const legend = findings.flatMap(({ replicas }) => [
    `<path d="M${70 + replicas * 120} ${HEIGHT - 22}h24" stroke="${COLOURS[replicas]}" stroke-width="${STROKES[replicas]}"/>`,
    text(100 + replicas * 120, HEIGHT - 18, `${replicas} ${replicas === 1 ? 'replica' : 'replicas'}`),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12" fill="#222">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(
      70,
      26,
      'Reliability of a volume, by its number of replicas',
      'start',
      'font-size="16" font-weight="bold"',
    ),
    text(70, 46, caption),
    ...panel(70, RELIABILITY, risks, findings),
    ...panel(520, logarithmicAxis(least), risks, findings),
    ...legend,
    text(870, HEIGHT - 18, 'Lines: closed form. Rings: Monte Carlo.', 'end'),
    '</svg>\n',
  ].join('\n');
}
