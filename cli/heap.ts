import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { MIB } from '../src/util/units.js';

/** It doubles as it grows. */
const GROWS_BELOW_BYTES = 6 * MIB;

/**
 * V8 lets its space for new objects grow to 32 MiB or more, though a daemon's objects die young. Its limit is fixed
 * when Node starts, but not the factor that it grows by. Call this before the daemon's modules are loaded.
 */
export function keepHeapSmall(): void {
  // Left alone, it lets the old objects grow fourfold between collections.
  setFlagsFromString('--heap-growing-percent=30');
  let factor = 0;
  const growBy = (wanted: number): void => {
    if (wanted !== factor) setFlagsFromString(`--semi-space-growth-factor=${(factor = wanted)}`);
  };
  growBy(1);
  new PerformanceObserver(() => {
    const young = getHeapSpaceStatistics().find(({ space_name: name }) => name === 'new_space');
    growBy((young?.space_size ?? 0) < GROWS_BELOW_BYTES ? 2 : 1);
  }).observe({ type: 'gc' });
}
