// The workloads of the three papers. docs/internals/papers.md lists what each paper left open.
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Random } from '../../src/host/host.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { CHUNK_BLOCKS, CHUNK_BYTES } from '../../src/util/chunks.js';
import { KIB, MIB } from '../../src/util/units.js';
import { fileSizes, zipf } from './distributions.js';
import { SHARING_POLICIES, type Step, STRIPE_POLICIES, type Workload } from './workload.js';

interface File {
  readonly block: number;
  readonly end: number;
}

/** Each file starts a chunk, and an empty chunk keeps it from its neighbour. */
function layOut(sizes: readonly number[]): File[] {
  let next = 0;
  return sizes.map((sizeBytes) => {
    const block = next;
    next += (Math.ceil(sizeBytes / CHUNK_BYTES) + 1) * CHUNK_BLOCKS;
    return { block, end: block + Math.ceil(sizeBytes / BLOCK_BYTES) };
  });
}

/** Readers take turns to read one chunk of their file, and pick another file at its end. */
function readInTurns(
  readers: number,
  filesEach: number,
  pick: () => File,
  visit: (step: Omit<Step, 'host'>) => void,
): void {
  const states = Array.from({ length: readers }, () => ({ block: 0, end: 0, left: filesEach }));
  for (let atMs = 0, isBusy = true; isBusy; atMs++) {
    isBusy = false;
    states.forEach((state, client) => {
      if (state.block === state.end && state.left-- > 0) Object.assign(state, pick());
      if (state.block === state.end) return;
      const { block } = state;
      state.block = Math.min(state.end, block + CHUNK_BLOCKS);
      visit({ client, atMs, block, end: state.block, continues: state.block < state.end });
      isBusy = true;
    });
  }
}

const BLAST = { hosts: 100, jobs: 100, files: 382, totalBytes: 7714 * MIB, maxBytes: 187 * MIB };

/** Each job reads one file, picked at random, from start to end. */
export function blast(seed: number, shape = BLAST): Workload {
  const files = layOut(fileSizes(new SeededRandom(seed), shape.files, shape.totalBytes, shape.maxBytes));
  return {
    hosts: shape.hosts,
    suggested: { policies: SHARING_POLICIES, sizes: [80 * MIB] },
    play(visit) {
      const random = new SeededRandom(seed + 1);
      const pick = (): File => files[random.below(files.length)];
      readInTurns(shape.hosts, shape.jobs, pick, ({ client, atMs, block, end }) =>
        visit({ host: client, client, atMs, block, end }),
      );
    },
  };
}

const STRIPES = { nodes: 8, objects: 500, segments: 5, segmentBytes: MIB, reads: 2000, intervalMs: 700 };

/** One client reads whole objects. Segments lie on random nodes, so a node may have several of one object. */
export function stripes(seed: number): Workload {
  const placer = new SeededRandom(seed);
  const objectsOn = Array.from({ length: STRIPES.nodes }, (): number[] => []);
  const objects = Array.from({ length: STRIPES.objects }, (_, object) =>
    Array.from({ length: STRIPES.segments }, () => {
      const host = placer.below(STRIPES.nodes);
      return { host, segment: objectsOn[host].push(object) - 1 };
    }),
  );
  const segmentBlocks = STRIPES.segmentBytes / BLOCK_BYTES;
  return {
    hosts: STRIPES.nodes,
    suggested: { policies: STRIPE_POLICIES, sizes: [128 * MIB] },
    striping: {
      segmentChunks: STRIPES.segmentBytes / CHUNK_BYTES,
      hostsOf: (object) => objects[object].map(({ host }) => host),
      viewOf: (node) => ({
        objectOf: (segment) => objectsOn[node][segment],
        segmentsOf: (object) =>
          objects[object].flatMap(({ host, segment }) => (host === node ? segment : [])),
      }),
    },
    play(visit) {
      const random = new SeededRandom(seed + 1);
      const draw = zipf(STRIPES.objects, 1);
      for (let read = 0; read < STRIPES.reads; read++) {
        objects[draw(random)].forEach(({ host, segment }, at) => {
          const block = segment * segmentBlocks;
          const continues = at < STRIPES.segments - 1;
          visit({
            host,
            client: 0,
            atMs: read * STRIPES.intervalMs,
            block,
            end: block + segmentBlocks,
            continues,
          });
        });
      }
    },
  };
}

const WEB = {
  readers: 256,
  small: { files: 10_118, totalBytes: 218.84 * MIB, maxBytes: 256 * KIB },
  large: { files: 14, totalBytes: 21.8 * MIB },
  /** Gives the large files an eighth of the bytes that are read. */
  largeShare: 0.002,
  /** Of the small files. */
  copyShare: 0.1,
};

/** A web server's reads: many readers at once, and nearly all files small. */
export function smallFiles(seed: number, readsEach = 440): Workload {
  const maker = new SeededRandom(seed);
  const { small, large } = WEB;
  const sizes = fileSizes(maker, small.files, small.totalBytes, small.maxBytes);
  const originals = sizes.map((_, file) => file);
  for (const file of originals.keys()) {
    if (maker.fraction() < WEB.copyShare) originals[file] = originals[maker.below(file)];
  }
  const largeSizes = Array.from({ length: large.files }, () => large.totalBytes / large.files);
  const files = layOut([...originals.map((original) => sizes[original]), ...largeSizes]);
  const copies = new Map<number, number>();
  originals.forEach((original, file) => {
    const { block, end } = files[file];
    for (let at = block; at < end && original !== file; at++)
      copies.set(at, files[original].block + at - block);
  });
  const draw = zipf(small.files, 1);
  const pick = (random: Random): File =>
    files[
      random.fraction() < WEB.largeShare
        ? small.files + Math.floor(random.fraction() * large.files)
        : draw(random)
    ];
  return {
    hosts: 1,
    suggested: { policies: ['lru', 'hccache'], sizes: [32 * MIB] },
    contentAt: (block) => copies.get(block) ?? block,
    play(visit) {
      const random = new SeededRandom(seed + 1);
      readInTurns(
        WEB.readers,
        readsEach,
        () => pick(random),
        (step) => visit({ ...step, host: 0 }),
      );
    },
  };
}
