import { expect, test } from 'vitest';
import { isStandingBy, pair, untilOwner } from '../standbys.js';

test("a standby's clients see only a pause when the owner is lost", async () => {
  const { story, owner, standby } = await pair({ share: true, replicas: ['r1'] });
  await owner.write(1, 1);
  await standby.write(2, 2);
  owner.process.machine.powerCut();
  const waiting = standby.beginWrite(3, 3);
  await untilOwner(story, standby);
  await story.until(() => waiting.outcome !== 'waiting');
  expect([waiting.outcome, await standby.read(1, 2, 3), story.onSource(1)]).toEqual(['done', [1, 2, 3], [0]]);
});

test('a handover to a standby moves no log, and the former owner stands by in its turn', async () => {
  const { story, owner, standby } = await pair({ share: true });
  await owner.write(1, 1);
  await owner.run(() => owner.replicator.handOver(standby.process.machine.name));
  await isStandingBy(story, owner);
  await owner.write(2, 2);
  expect([standby.replicator.isOwner, story.onSource(1)]).toEqual([true, [0]]);
  standby.kill();
  expect(await owner.read(1, 2)).toEqual([1, 2]);
});
