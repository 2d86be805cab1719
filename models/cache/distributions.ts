import type { Random } from '../../src/host/host.js';
import { partitionPoint } from '../../src/util/number-queue.js';

/** Draws from [0, count): rank r with a weight of 1 / (r + 1)^skew. */
export function zipf(count: number, skew: number): (random: Random) => number {
  let total = 0;
  const upTo = Float64Array.from({ length: count }, (_, rank) => (total += (rank + 1) ** -skew));
  return (random) => {
    const draw = random.fraction() * total;
    return partitionPoint(count - 1, (rank) => upTo[rank] <= draw);
  };
}

/** Log-normal file sizes, none above `maxBytes`, scaled until they add up to `totalBytes`. */
export function fileSizes(random: Random, count: number, totalBytes: number, maxBytes: number): number[] {
  const normal = (): number =>
    Math.sqrt(-2 * Math.log(1 - random.fraction())) * Math.cos(2 * Math.PI * random.fraction());
  const SPREAD = 1.5;
  const weights = Array.from({ length: count }, () => Math.exp(SPREAD * normal()));
  const sizesAt = (scale: number): number[] =>
    weights.map((weight) => Math.min(maxBytes, Math.ceil(weight * scale)));
  let low = 0;
  for (let high = totalBytes; high - low > 1;) {
    const middle = (low + high) / 2;
    if (sizesAt(middle).reduce((sum, size) => sum + size) < totalBytes) low = middle;
    else high = middle;
  }
  return sizesAt(low);
}
