import { expect, test } from 'vitest';
import { elect, host, isStandingBy, untilOwner } from '../volume/standbys.js';
import { FleetStory } from './story.js';

async function pair(peers, copies) {
  const story = await FleetStory.withPeers(peers);
  const first = await host(story, 'a', { copies });
  await untilOwner(story, first);
  return { story, ...(await elect(story, [first, await host(story, 'b', { copies })])) };
}

test('a standby finds its owner through etcd, counts as a copy, and serves a second after the timeout', async () => {
  const { story, owner, standby } = await pair(['r1', 'r2'], 2);
  await story.wait(5000);
  expect(owner.inSync()).toEqual([expect.stringMatching(/^r/), 'b:1']);
  await owner.write(1, 1);
  owner.process.machine.powerCut();
  expect(await untilOwner(story, standby)).toBeLessThan(4000);
  expect([await standby.read(1), story.onSource(1)]).toEqual([[1], [0]]);
});

test('two hosts need no other peer, and the former owner returns as the standby', async () => {
  const { story, owner, standby } = await pair([], 1);
  await owner.write(1, 1);
  owner.kill();
  await untilOwner(story, standby);
  const back = await host(story, 'a', { copies: 1 });
  await isStandingBy(story, back);
  await standby.write(2, 2);
  standby.kill();
  await untilOwner(story, back);
  expect(await back.read(1, 2)).toEqual([1, 2]);
});
