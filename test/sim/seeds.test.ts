import { expect, test } from 'vitest';
import { describeFailure, ONE_HOST, runSeed } from './run.js';
import { FLEET, STORE } from './stack/script.js';
import { STANDBY } from './standby/script.js';

const SEEDS = 1000;

/** Runs the first seeds, and fails with the history of one that breaks a promise. */
async function statesReachedBy(script, seeds) {
  const reached = new Set();
  for (let seed = 1; seed <= seeds; seed++) {
    const outcome = await runSeed(seed, { script });
    if (outcome.failure) expect.fail(describeFailure(await runSeed(seed, { script, recording: true })));
    for (const state of outcome.reached) reached.add(state);
  }
  return [...reached];
}

test(
  `${SEEDS} seeds keep every promise, and reach the states that matter`,
  { timeout: 1_200_000 },
  async () => {
    expect(await statesReachedBy(ONE_HOST, SEEDS)).toEqual(
      expect.arrayContaining([
        'a takeover finished',
        'a living replicator lost its epoch',
        'another replicator inherited the volume',
        'a replica was resynced while serving',
        'a damaged record was repaired',
        'an old log was set aside',
        'a recovery was cut short',
        'a voter was dropped by force',
        'a dead session wrote late',
        'a slow source was drained',
        'write-back went round a bad block',
        'a takeover met a slow or bad source',
        'the fence stopped a write',
        'a snapshot was held while clients wrote',
        'a snapshot gave way',
        'a forget was refused',
        'a forgotten log was refused',
        'the new part of a grown disk was written',
        'a takeover wrote the new part of a grown disk',
        'a hot block waited for more replicas',
      ]),
    );
  },
);

test('standbys keep the promises under random faults', { timeout: 600_000 }, async () => {
  expect(await statesReachedBy(STANDBY, 120)).toEqual(
    expect.arrayContaining([
      'a standby was promoted with dirty data',
      'a promotion was cut short',
      'a lineage outlasted a failover',
      'the volume was handed over',
    ]),
  );
});

test.each([STORE, FLEET])('the promises hold with $flags', { timeout: 600_000 }, async (script) => {
  expect(await statesReachedBy(script, 100)).toEqual(
    expect.arrayContaining(['a takeover finished', 'another replicator inherited the volume']),
  );
});

test.each([ONE_HOST, FLEET])(
  'a seed runs the same way every time, with a history or without',
  async (script) => {
    for (let seed = 1; seed <= 10; seed++) {
      const first = await runSeed(seed, { script, recording: true });
      expect((await runSeed(seed, { script })).events).toBe(first.events);
      expect((await runSeed(seed, { script, recording: true })).history).toBe(first.history);
    }
  },
);
