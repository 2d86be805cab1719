// Takeovers and recoveries that take far longer than a heartbeat timeout.
import { expect, test } from 'vitest';
import { sleep } from '../../src/host/clock.js';
import { GIB, MIB } from '../../src/util/units.js';
import { BLOCK, Story } from '../support/story.js';
import { cutOff } from './circle.js';

test.each([
  ['a fence command that takes 40 s', {}, 40_000],
  ['a flush that takes 25 s', { flushMs: 25_000 }, 0],
  ['zeros that are written at 50 MiB/s', { blockMs: (20 * BLOCK) / MIB }, 0],
])('a takeover finishes despite %s', async (_, speed, fenceMs) => {
  const story = new Story({ sizeBytes: 2 * GIB });
  story.source.poke(GIB - BLOCK, Buffer.alloc(2 * BLOCK, 9));
  story.hooks = ({ host }) => ({ fenceCommand: fenceMs ? () => sleep(host.clock, fenceMs) : undefined });
  const replica = await story.replica('r');
  story.hooks = () => ({});
  const served = await story.serve('a', { replicas: ['r:1'] });
  await served.run(() => served.device.zero(0, GIB));
  await served.write(1, 5);
  story.source.queue.speed = speed;
  served.kill();
  await story.wait(60_000);
  expect([replica.volume().state, story.onSource(1, GIB / BLOCK - 1, GIB / BLOCK)]).toEqual([
    'taken-over',
    [5, 0, 9],
  ]);
});

test('a takeover finishes although its writes wait behind a flush that takes 25 s', async () => {
  const story = new Story({ sizeBytes: GIB });
  const replica = await story.replica('r', { capacityBytes: GIB });
  const served = await story.serve('a', { replicas: ['r:1'], cacheBytes: 256 * MIB });
  for (let mib = 0; mib < 72; mib++) await served.write(256 * mib, 5, { blocks: 256 });
  story.source.queue.speed = { flushMs: 25_000 };
  served.kill();
  await story.wait(60_000);
  expect([replica.volume().state, story.onSource(0, 72 * 256 - 1)]).toEqual(['taken-over', [5, 5]]);
});

test('an owner that returns while a replica is being recovered writes nothing until that is over', async () => {
  const story = new Story({ fence: 'lease' });
  const replica = await story.replica('r');
  await story.witness('w');
  const served = await story.serve('a', { replicas: ['r:1'], witnesses: ['w:1'] });
  await served.write(1, 1);
  const repair = cutOff(story, 'a');
  replica.kill();
  await story.wait(4000);
  let write;
  const senders = new Set();
  story.source.queue.speed = { extraMs: ({ kind }) => (kind === 'write' ? 10_000 : 0) };
  story.source.onSend = (_offset, _data, sender) => {
    senders.add(sender.machine.name);
    repair();
    write ??= served.beginWrite(1, 2);
  };
  await story.recover('r');
  expect([...senders]).toEqual(['r']);
  story.source.queue.speed = story.source.onSend = undefined;
  await story.replica('r');
  await story.until(() => write.outcome === 'done' && served.status().state === 'serving');
  await served.drain();
  expect(story.onSource(1)).toEqual([2]);
});
