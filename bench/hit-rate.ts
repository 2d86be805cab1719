import { GIB, KIB, MIB } from '../src/util/units.js';
import { Client } from './client.js';
import type { Bench, Group } from './group.js';

const SOURCE_BYTES = 64 * GIB;
const PASSES = 3;

/** The percentage of the last pass over the offsets that a new cache serves by itself. */
async function hitRate(
  { rig }: Bench,
  cacheBytes: number,
  offsets: number[],
  requestBytes: number,
): Promise<number> {
  const source = await rig.nbdkit('the source', 'null', String(SOURCE_BYTES));
  const belay = await rig.serve(source.uri, { cacheBytes });
  const missed = async (): Promise<number> => (await belay.status()).readCache.missBytes;
  const client = new Client(belay.uri, { writes: false, requestBytes, depth: 8 });
  let before = 0;
  for (let pass = 0; pass < PASSES; pass++) {
    const shuffled = offsets
      .map((offset) => ({ offset, rank: Math.random() }))
      .sort((a, b) => a.rank - b.rank);
    before = await missed();
    await client.send(() => shuffled.pop()?.offset);
  }
  await client.close();
  return 100 * (1 - ((await missed()) - before) / (offsets.length * requestBytes));
}

export const hitRates: Group = {
  name: 'hit-rate',
  about: 'how much of --cache-size a hot set can use',
  async run(bench) {
    const cacheBytes = (bench.pace.quick ? 64 : 256) * MIB;
    const sets = [
      {
        name: 'scattered 8 KiB pages, half of the cache',
        share: 1 / 2,
        requestBytes: 8 * KIB,
        isDense: false,
      },
      {
        name: 'a dense range, three quarters of the cache',
        share: 3 / 4,
        requestBytes: 64 * KIB,
        isDense: true,
      },
    ];
    for (const { name, share, requestBytes, isDense } of sets) {
      const length = (share * cacheBytes) / requestBytes;
      const stride = isDense ? 1 : Math.floor(SOURCE_BYTES / requestBytes / length);
      const place = (index: number): number => index * stride + Math.floor(Math.random() * stride);
      const offsets = Array.from({ length }, (_, index) => place(index) * requestBytes);
      const value = await hitRate(bench, cacheBytes, offsets, requestBytes);
      bench.figure({ name: `Hit rate: ${name}`, value, unit: '%' });
    }
  },
};
