import { defineConfig } from 'vitest/config';

// Each takes half a minute or more, on real processes or over many seeds.
const SLOW = [
  'test/cli/live-changes.test.ts',
  'test/cli/mistakes.test.ts',
  'test/coop/live.test.ts',
  'test/fleet/cluster.test.ts',
  'test/iscsi/circle.test.ts',
  'test/partition/partition.test.ts',
  'test/processes/edges.test.ts',
  'test/processes/failover.test.ts',
  'test/processes/power-cut.test.ts',
  'test/sim/seeds.test.ts',
  'test/volume/shared/live.test.ts',
];

export default defineConfig({
  test: {
    testTimeout: 60_000,
    hookTimeout: 60_000,
    maxWorkers: 3,
    projects: [
      { extends: true, test: { name: 'quick', include: ['test/**/*.test.ts'], exclude: SLOW } },
      { extends: true, test: { name: 'slow', include: SLOW } },
    ],
  },
});
