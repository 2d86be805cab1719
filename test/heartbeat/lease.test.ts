import { expect, test } from 'vitest';
import { Lease } from '../../heartbeat/lease.js';
import { sleep } from '../../src/host/clock.js';
import { Story } from '../support/story.js';

const [HOST, VOTER, OWN, RIVAL] = ['a', 'b', 'c', 'd'].map((digit) => digit.repeat(16));
const TIMEOUT_MS = 3000;
const voters = [{ id: VOTER, address: 'v:1' }];
const RECORD = { name: 'volume', volumeId: OWN, epoch: 1, revision: 0, state: 'released', voters };

/** With one voter, whose answers come from `ask`. */
function begin(story, ask) {
  const { host, run } = story.start('a');
  const options = {
    host,
    voterClient: { ask: () => ask(host.clock) },
    nodeId: HOST,
    timeoutMs: TIMEOUT_MS,
    mustRunOut: () => false,
    maySendHeartbeat: () => true,
  };
  return run(() => Lease.begin(options, RECORD));
}

test('of two hosts that create a volume at once, the loser gives way without a wait', async () => {
  const story = new Story();
  const refusal = { granted: false, voterId: VOTER, promised: 2, record: { ...RECORD, volumeId: RIVAL } };
  expect(await begin(story, async () => refusal)).toBeUndefined();
  expect(story.world.nowMs).toBeLessThan(TIMEOUT_MS);
});

test('a lease counts from when it was asked for, however late the answer comes', async () => {
  const grant = { granted: true, voterId: VOTER, promised: 1 };
  const lease = await begin(new Story(), (clock) => sleep(clock, 2000).then(() => grant));
  expect(lease.hasLease()).toBe(true);
  expect(lease.leaseLeftMs()).toBeLessThan(TIMEOUT_MS - 2000);
});
