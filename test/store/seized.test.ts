// Discarded data stays discarded.
import { cpSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import type { Claim } from '../../src/source/connector.js';
import { afterClaim, afterRelease, type Binding, UNBOUND } from '../../store/binding.js';
import { StateFiles } from '../../store/state-files.js';
import { openStore } from '../formats/circle.js';
import { openSession } from '../nbd/rig.js';
import { World } from '../sim/world.js';
import { scratchFolder } from '../support/nbdkit.js';
import { circle } from '../volume/circle.js';

const idOf = (number: number): string => number.toString(16).padStart(16, '0');
const OLD = 'a'.repeat(16);
const DISCARDED = /seized from this volume/;

function visit(binding: Binding, claim: Claim): Binding {
  return afterRelease(afterClaim(binding, claim), claim);
}

function seizedFromOld(): Binding {
  return visit(afterClaim(UNBOUND, { volumeId: OLD, epoch: 3 }), {
    volumeId: idOf(0),
    epoch: 1,
    seize: true,
  });
}

/** A circle that died with block 5 dirty, and a volume that seized the store, wrote there and stopped. */
async function seizedCircle() {
  const made = await circle();
  const { story, served, r1 } = made;
  await served.write(5, 1, { fua: true });
  r1.kill();
  served.kill();
  const next = await story.serve('b', { name: 'next', discardDirty: true });
  await next.write(5, 2);
  await next.stop();
  return made;
}

test.each([false, true])(
  'the old cache does not write its log back, with --discard-dirty %s',
  async (discardDirty) => {
    const { story, flags } = await seizedCircle();
    await story.replica('r1');
    await expect(story.serve('a', { ...flags, discardDirty })).rejects.toThrow(DISCARDED);
    await story.wait(30_000);
    expect(story.onSource(5)).toEqual([2]);
    const advised = await story.serve('c', { ...flags, name: 'new' });
    expect(await advised.read(5)).toEqual([2]);
  },
);

test('the old replica and the old cache are not recovered, unless that is forced', async () => {
  const { story } = await seizedCircle();
  await expect(story.recover('r1')).rejects.toThrow(DISCARDED);
  await expect(story.recover('a')).rejects.toThrow(DISCARDED);
  expect(story.onSource(5)).toEqual([2]);
  await story.recover('r1', { force: true });
  expect(story.onSource(5)).toEqual([1]);
});

test('a takeover is refused', async () => {
  const { story, served, w1 } = await circle({ witnesses: 1 });
  await served.write(5, 1, { fua: true });
  const repair = story.world.network.partition(story.machine('r1'), story.world.machines);
  served.kill();
  const next = await story.serve('b', { name: 'next', discardDirty: true });
  await next.write(5, 2);
  await next.stop();
  repair();
  await story.wait(60_000);
  expect([story.onSource(5), w1.volume().state]).toEqual([[2], 'owned']);
});

test('a volume that was seized from after its takeover starts again, and is protected as before', async () => {
  const { story, served, flags, r1 } = await circle();
  served.kill();
  await story.until(() => r1.volume().state === 'taken-over');
  await (await story.serve('b', { name: 'next', discardDirty: true })).stop();
  const again = await story.serve('a', flags);
  await again.write(5, 3);
  again.kill();
  await story.until(() => story.onSource(5)[0] === 3);
  expect(story.onSource(5)).toEqual([3]);
});

test('a volume that seizes the store from itself goes on, and fences its older epochs', () => {
  const binding = afterClaim(afterClaim(UNBOUND, { volumeId: OLD, epoch: 3 }), {
    volumeId: OLD,
    epoch: 5,
    seize: true,
  });
  expect(afterClaim(binding, { volumeId: OLD, epoch: 6 }).volumes).toEqual([{ volumeId: OLD, epoch: 6 }]);
  expect(() => afterClaim(binding, { volumeId: OLD, epoch: 4 })).toThrow(/epoch 5/);
});

test('no number of volumes that come and go makes the store forget a seizure', () => {
  let binding = seizedFromOld();
  for (let number = 1; number <= 200; number++)
    binding = visit(binding, { volumeId: idOf(number), epoch: 1 });
  expect(() => afterClaim(binding, { volumeId: OLD, epoch: 1 })).toThrow(DISCARDED);
  expect(afterClaim(binding, { volumeId: idOf(1), epoch: 2 }).bound).toBe(true);
});

test('after more seizures than it remembers, the store takes only unknown volumes that bring no data', async () => {
  const epoch = Number.MAX_SAFE_INTEGER;
  let binding = seizedFromOld();
  for (let number = 1; number <= 200; number++) {
    const claim = { volumeId: idOf(number), epoch, seize: true, fresh: true };
    binding = number <= 100 ? afterClaim(binding, claim) : visit(binding, claim);
  }
  const world = new World(1);
  const files = new StateFiles(
    await world.run(world.machine('store').start().host.disk.openFolder('/state')),
  );
  await world.run(files.save({ identity: 's'.repeat(128), diskIdentity: 'd'.repeat(1024), binding }));
  const loaded = (await world.run(files.load()))!.binding;
  expect(loaded.volumes).toHaveLength(96);
  expect(() => afterClaim(loaded, { volumeId: OLD, epoch: 4 })).toThrow(DISCARDED);
  expect(() => afterClaim(loaded, { volumeId: OLD, epoch: 1, fresh: false })).toThrow(DISCARDED);
  expect(afterClaim(loaded, { volumeId: OLD, epoch: 4, fresh: true }).bound).toBe(true);
  expect(afterClaim(loaded, { volumeId: idOf(999), epoch: 1 }).bound).toBe(true);
});

test('a state of version 2 opens, and still refuses the volume that was seized from', async () => {
  const folder = scratchFolder();
  cpSync(fileURLToPath(new URL('../fixtures/store/2', import.meta.url)), `${folder}/store`, {
    recursive: true,
  });
  const store = await openStore(folder);
  onTestFinished(() => store.stop());
  const claim = { volumeId: OLD, epoch: 4 };
  await expect(openSession(store.uri, { claim })).rejects.toThrow(DISCARDED);
  await openSession(store.uri, { claim: { ...claim, fresh: true } });
  expect(store.status().holder).toEqual(claim);
});
