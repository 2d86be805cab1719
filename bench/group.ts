import { type Extent, type Load, nameOf, runSettled } from './load.js';
import type { Rig, Server } from './rig.js';

/** To add one, export it from a file of its own and list it in groups.ts. */
export interface Group {
  /** Selects it on the command line. */
  readonly name: string;
  readonly about: string;
  /** Programs that `npm run bench` does not install, and 'root'. It is skipped without them. */
  readonly needs?: readonly string[];
  run(bench: Bench): Promise<void>;
}

export interface Sample {
  /** Higher is better. */
  readonly rate: number;
  readonly p50Us?: number;
  readonly p99Us?: number;
  readonly maxUs?: number;
  /** Of the server's processes, for one request. */
  readonly cpuUs?: number;
  /** The share of a core that the client used. Near 1, it is the limit. */
  readonly clientShare?: number;
}

export interface Side {
  readonly name: string;
  measure(round: number): Promise<Sample>;
}

export interface Comparison {
  readonly group: string;
  readonly load: string;
  readonly unit: string;
  /** Medians over the rounds, but for `maxUs`, which is the worst. */
  readonly ours: Sample & { readonly name: string };
  readonly theirs: Sample & { readonly name: string };
  /** One for each round. */
  readonly ratios: readonly number[];
  readonly ratio: number;
}

/** A number that stands alone. */
export interface Figure {
  readonly name: string;
  readonly value: number;
  readonly unit: string;
}

export interface Results {
  readonly comparisons: Comparison[];
  readonly figures: (Figure & { readonly group: string })[];
}

export interface Pace {
  /** Groups should shrink their sizes too. */
  readonly quick: boolean;
  readonly rounds: number;
  readonly seconds: number;
}

/** What a group measures and reports with. */
export class Bench {
  constructor(
    private readonly group: string,
    readonly rig: Rig,
    readonly pace: Pace,
    private readonly results: Results,
  ) {}

  /** Runs the sides in turn, another going first each round, and reports the median ratio to each rival. */
  async compare(row: { load: string; unit: string }, ours: Side, ...rivals: Side[]): Promise<Comparison[]> {
    const sides = [ours, ...rivals];
    const samples = sides.map((): Sample[] => []);
    for (let round = 0; round < this.pace.rounds; round++) {
      for (let turn = 0; turn < sides.length; turn++) {
        const index = (round + turn) % sides.length;
        samples[index].push(await sides[index].measure(round));
      }
    }
    const [oursInAll, ...others] = sides.map(({ name }, index) => ({ name, ...summarize(samples[index]) }));
    const comparisons = others.map((theirs, rival) => {
      const ratios = samples[0].map(({ rate }, round) => rate / samples[rival + 1][round].rate);
      return { group: this.group, ...row, ours: oursInAll, theirs, ratios, ratio: median(ratios) };
    });
    this.results.comparisons.push(...comparisons);
    return comparisons;
  }

  async compareLoads(
    ours: Server,
    theirs: Server,
    extent: Extent,
    loads: readonly Load[],
  ): Promise<Comparison[]> {
    const comparisons = [];
    for (const load of loads) {
      const sideOf = (server: Server): Side => ({
        name: server.name,
        measure: () => runSettled(server, load, extent),
      });
      comparisons.push(
        ...(await this.compare({ load: nameOf(load), unit: 'IOPS' }, sideOf(ours), sideOf(theirs))),
      );
    }
    return comparisons;
  }

  figure(figure: Figure): void {
    this.results.figures.push({ group: this.group, ...figure });
  }
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2;
}

function summarize(samples: readonly Sample[]): Sample {
  const over = (key: keyof Sample, combine = median): number | undefined => {
    const values = samples.flatMap((sample) => sample[key] ?? []);
    return values.length > 0 ? combine(values) : undefined;
  };
  const maxUs = over('maxUs', (values) => Math.max(...values));
  return {
    rate: over('rate')!,
    p50Us: over('p50Us'),
    p99Us: over('p99Us'),
    maxUs,
    cpuUs: over('cpuUs'),
    clientShare: over('clientShare'),
  };
}
