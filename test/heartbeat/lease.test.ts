import { expect, test } from 'vitest';
import { Lease } from '../../heartbeat/lease.js';
import { Story } from '../support/story.js';

const [HOST, VOTER, OWN, RIVAL] = ['a', 'b', 'c', 'd'].map((digit) => digit.repeat(16));

test('of two hosts that create a volume at once, the loser gives way without a wait', async () => {
  const story = new Story();
  const process = story.start('a');
  const voters = [{ id: VOTER, address: 'v:1' }];
  const record = { name: 'volume', volumeId: OWN, epoch: 1, revision: 0, state: 'released', voters };
  const refusal = { granted: false, voterId: VOTER, promised: 2, record: { ...record, volumeId: RIVAL } };
  const options = {
    host: process.host,
    voterClient: { ask: async () => refusal },
    nodeId: HOST,
    timeoutMs: 3000,
    mustRunOut: () => false,
    maySendHeartbeat: () => true,
  };
  expect(await process.run(() => Lease.begin(options, record))).toBeUndefined();
  expect(story.world.nowMs).toBeLessThan(options.timeoutMs);
});
