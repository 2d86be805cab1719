// What status and the metrics make of a running circle.
import { expect, test } from 'vitest';
import { METRICS } from '../../admin/metrics.js';
import { judge } from '../../admin/verdict.js';
import { holding, serving } from '../admin/fixtures.js';
import { FleetStory } from '../fleet/story.js';
import { Story } from '../support/story.js';
import { circle } from './circle.js';

const valuesOf = (metric, status) =>
  METRICS.find(({ name }) => name === metric)
    .read(judge(status))
    .map(([, value]) => value);

test.each([
  [[], 'Safe', /this host and 1 replica\.$/],
  [['r'], 'Check the setup', /Every copy would be lost with this machine, for it runs r:1 too/],
  [['w'], 'Check the setup', /No takeover could follow .* the voter w:1/],
])("with %j on the owner's machine, status says %s", async (guests, headline, detail) => {
  const story = new Story();
  const start = story.start.bind(story);
  story.start = (name) => {
    const process = start(name);
    process.host.machineId = guests.includes(name) ? 'a' : name;
    return process;
  };
  await story.replica('r');
  await story.witness('w');
  const served = await story.serve('a', { replicas: ['r:1'], witnesses: ['w:1'] });
  await served.write(1, 1);
  await story.wait(1000);
  expect(judge(serving(served.status())).verdict).toMatchObject({
    headline,
    detail: expect.stringMatching(detail),
  });
});

test('a takeover between two scrapes is counted, and a release is not', async () => {
  const { story, flags, served, r1 } = await circle();
  const counted = () => valuesOf('belay_held_takeovers_total', holding(r1.volume()));
  await served.write(1, 1);
  expect(counted()).toEqual([0]);
  served.kill();
  await story.wait(10_000);
  expect(counted()).toEqual([1]);
  await (await story.serve('a', flags)).stop();
  await story.wait(10_000);
  expect(counted()).toEqual([1]);
});

test('a fleet volume with 1 of its 2 copies shows that in its metrics', async () => {
  const served = await (await FleetStory.withPeers(['p'])).serve('a', { copies: 2 });
  const values = ['in_sync', 'wanted'].map((what) =>
    valuesOf(`belay_replicas_${what}`, serving(served.status())),
  );
  expect(values).toEqual([[1], [2]]);
});
