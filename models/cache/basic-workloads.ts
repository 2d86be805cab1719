import type { Random } from '../../src/host/host.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { CHUNK_BLOCKS } from '../../src/util/chunks.js';
import { MIB } from '../../src/util/units.js';
import { zipf } from './distributions.js';
import { SINGLE_HOST_POLICIES, type Workload } from './workload.js';

const READS = 300_000;
/** 1 GiB and 96 MiB. */
const ZIPF_CHUNKS = 32_768;
const LOOP_CHUNKS = 3072;
const TURN_READS = 1000;

/** Gives the chunk of each next read. Each kind has its own part of the disk. */
type Pattern = (random: Random) => () => number;

const popular: Pattern = (random) => {
  const draw = zipf(ZIPF_CHUNKS, 0.9);
  // A step that is prime to the count scatters the ranks over the disk.
  return () => (draw(random) * 7919) % ZIPF_CHUNKS;
};

const loop: Pattern = () => {
  let next = 0;
  return () => ZIPF_CHUNKS + (next++ % LOOP_CHUNKS);
};

const scan: Pattern = () => {
  let next = 0;
  return () => ZIPF_CHUNKS + LOOP_CHUNKS + next++;
};

function inTurns(...patterns: Pattern[]): (seed: number) => Workload {
  return (seed) => ({
    hosts: 1,
    suggested: { policies: SINGLE_HOST_POLICIES, sizes: [64 * MIB, 128 * MIB, 256 * MIB] },
    play(visit) {
      const random = new SeededRandom(seed);
      const nextChunks = patterns.map((pattern) => pattern(random));
      for (let read = 0; read < READS; read++) {
        const block = nextChunks[Math.floor(read / TURN_READS) % patterns.length]() * CHUNK_BLOCKS;
        visit({ host: 0, client: 0, atMs: read, block, end: block + CHUNK_BLOCKS });
      }
    },
  });
}

/** Reads of 32 KiB on one host. */
export const BASIC_WORKLOADS = {
  zipf: inTurns(popular),
  loop: inTurns(loop),
  scan: inTurns(popular, scan),
  mix: inTurns(popular, loop, scan),
};
