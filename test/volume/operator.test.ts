// What an operator's slip, or a refusal's advice, leads to.
import { expect, test, vi } from 'vitest';
import { BelayError } from '../../src/errors.js';
import { circle } from './circle.js';
import { BLOCK, filled, Story } from '../support/story.js';

async function pair(story, settings = {}) {
  const peers = [await story.replica('r'), await story.witness('w')];
  const served = await story.serve('a', { replicas: ['r:1'], witnesses: ['w:1'], ...settings });
  await served.write(1, 1, { fua: true });
  return [served, ...peers];
}

test.each([
  [{ addReplicas: ['typo:1'], remove: ['r:1'] }],
  [{ addWitnesses: ['typo:1'], remove: ['w:1'] }],
  [{ addReplicas: ['w2:1'], remove: ['r:1'] }],
])('the change %j is refused whole', async (change) => {
  const story = new Story();
  await story.witness('w2');
  const [served] = await pair(story);
  await expect(served.change(change)).rejects.toThrow(/nothing was changed, because (typo|w2):1 is/);
  expect(served.status()).toMatchObject({
    replicas: [{ address: 'r:1', state: 'in-sync' }],
    witnesses: [{ address: 'w:1', state: 'voting' }],
  });
});

test('the last replica in sync is not removed in favour of one that never came', async () => {
  const story = new Story();
  const [served] = await pair(story);
  await served.change({ addReplicas: ['typo:1'] });
  await expect(served.change({ remove: ['r:1'] })).rejects.toThrow(/no replica would be left in sync/);
  expect(served.inSync()).toEqual(['r:1']);
  await served.change({ remove: ['r:1', 'typo:1'] });
  expect(served.status().replicas).toEqual([]);
});

test('a replica is replaced by one that works', async () => {
  const story = new Story();
  await story.replica('r2');
  const [served] = await pair(story);
  await served.change({ addReplicas: ['r2:1'], remove: ['r:1'] });
  expect(served.status().replicas).toMatchObject([{ address: 'r2:1', state: 'in-sync' }]);
});

test('a fence command that one member has binds a new replicator too', async () => {
  const story = new Story({ fence: 'lease' });
  const failing = () => Promise.reject(new BelayError('UNREACHABLE', 'The fence command exited 1.'));
  story.hooks = ({ machine }) => (machine.name === 'r' ? { fenceCommand: failing } : {});
  const [served] = await pair(story);
  expect(served.status().fence).toBe('command');
  served.kill();
  const circle = { replicas: ['r:1'], witnesses: ['w:1'] };
  const unfenced = await story.open('b', circle);
  await story.wait(30_000);
  expect(story.onSource(1)).toEqual([0]);
  expect(story.world.history(1e6)).toMatch(/r:1 requires a fence command/);
  unfenced.kill();

  const fenceCommand = vi.fn(async () => expect(story.onSource(1)).toEqual([0]));
  story.hooks = () => ({ fenceCommand });
  expect(await (await story.serve('b', circle)).read(1)).toEqual([1]);
  expect(fenceCommand).toHaveBeenCalledWith(expect.objectContaining({ owner: 'a' }));
});

test('a fence command binds a takeover while the member that has it is away', async () => {
  const story = new Story({ fence: 'lease' });
  story.hooks = ({ machine }) => (machine.name === 'w' ? { fenceCommand: async () => {} } : {});
  await story.witness('w2');
  const [served, replica, witness] = await pair(story, { witnesses: ['w:1', 'w2:1'] });
  expect(served.status().warnings).toEqual([expect.stringMatching(/Give each a --fence-command/)]);
  for (const process of [served, witness]) process.kill();
  await story.wait(20_000);
  expect([story.onSource(1), replica.volume().problem]).toEqual([
    [0],
    expect.stringMatching(/w:1 requires a fence/),
  ]);
});

test('dirty data follows a source that has moved, as the refusal advises', async () => {
  const story = new Story({ identity: null });
  story.source.poke(0, filled(7));
  const served = await story.serve('a');
  await served.write(2, 1, { fua: true });
  served.kill();
  const moved = story.otherSource({ identity: null });
  moved.poke(0, filled(7));
  await expect(story.serve('a', { source: moved })).rejects.toThrow(
    `belay recover /data --source ${moved.uri}`,
  );
  await story.recover('a', { through: moved, source: moved.uri });
  expect(await (await story.serve('a', { source: moved })).read(0, 2)).toEqual([7, 1]);
});

test('a recovery onto a source with a new identity says that the contents agree', async () => {
  const story = new Story();
  story.source.poke(0, filled(7));
  const served = await story.serve('a');
  await served.write(2, 1, { fua: true });
  served.kill();
  story.source.identity = 'reinstalled';
  await expect(story.serve('a')).rejects.toThrow(/belay recover FOLDER --dry-run/);
  expect((await story.recover('a', { dryRun: true })).risks).toEqual([
    expect.stringMatching(/^(?!.*belay recover).*does hold the 1 blocks/),
  ]);
  await story.recover('a', { force: true });
  expect(await (await story.serve('a')).read(2)).toEqual([1]);
});

test('a replica that reaches another disk of the same name is refused', async () => {
  const story = new Story({ identity: 'CTL:1' });
  story.source.poke(0, Buffer.alloc(BLOCK, 7));
  await story.replica('r', { source: story.otherSource({ identity: 'CTL:1' }) });
  await story.witness('w');
  const served = await story.serve('a', { replicas: ['r:1'], witnesses: ['w:1'] });
  expect(served.status().replicas).toMatchObject([
    { state: 'refused', problem: expect.stringMatching(/block 0 differs/) },
  ]);
});

test('`recover` wants --force for one of two copies, if a write may be on the other alone', async () => {
  const { story, served, r1, r2 } = await circle({ replicas: 2, acks: 1 });
  await served.write(1, 1, { fua: true });
  for (const process of [served, r1, r2]) process.kill();
  await expect(story.recover('r1')).rejects.toThrow('Other replicas may hold acknowledged writes');
});
