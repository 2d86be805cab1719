import { defineConfig } from 'vitest/config';

// Each takes long, on real processes or over many seeds.
const SLOW = [
  'test/cli/day-two.test.ts',
  'test/cli/folders.test.ts',
  'test/cli/live-changes.test.ts',
  'test/cli/local.test.ts',
  'test/cli/mistakes.test.ts',
  'test/cli/offline.test.ts',
  'test/cli/serve.test.ts',
  'test/cli/trust.test.ts',
  'test/cli/volumes.test.ts',
  'test/coop/live.test.ts',
  'test/fleet/cluster.test.ts',
  'test/fleet/faults.test.ts',
  'test/fleet/scenarios.test.ts',
  'test/iscsi/circle.test.ts',
  'test/iscsi/tgt-io.test.ts',
  'test/log/file-system.test.ts',
  'test/models/cache.test.ts',
  'test/models/reliability.test.ts',
  'test/nbd/default-servers.test.ts',
  'test/partition/partition.test.ts',
  'test/processes/crash.test.ts',
  'test/processes/edges.test.ts',
  'test/processes/failover.test.ts',
  'test/processes/power-cut.test.ts',
  'test/sim/fuzz.test.ts',
  'test/sim/seeds.test.ts',
  'test/sim/share/quick.test.ts',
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
