import { expect, test } from 'vitest';
import { Journal } from '../../../volume/shared/journal.js';
import { LockRanges } from '../../../volume/shared/locks.js';
import { READ_LOCK } from '../../../volume/shared/protocol.js';
import { SharingTree } from '../../../volume/shared/sharing-tree.js';
import { Story } from '../../support/story.js';

const SESSION = '0123456789abcdef';
const CHANGES = [
  { start: 0, end: 3, kind: 'data', data: Buffer.from('abc') },
  { start: 2 ** 50, end: 2 ** 51, kind: 'hole', data: undefined },
  { start: 1, end: 3, kind: 'data', data: Buffer.from('de') },
];

test.each([
  ['as it was written', () => {}, 'boot', CHANGES],
  [
    'without an entry that was cut short',
    (file) => file.truncate(file.sizeBytes() - 1),
    'boot',
    CHANGES.slice(0, 2),
  ],
  [
    'not at all if an entry is damaged',
    (file) => file.write(file.sizeBytes() - 1, [Buffer.of(0)]),
    'boot',
    undefined,
  ],
  ['not at all after a reboot', () => {}, 'next boot', undefined],
])('a journal is restored %s', async (_, harm, bootId, changes) => {
  const process = new Story().start('a');
  const restored = await process.run(async () => {
    const folder = await process.host.disk.openFolder('/cache');
    const journal = new Journal(folder, 'boot');
    for (const change of CHANGES) {
      journal.append(SESSION, 7, change);
      if (change === CHANGES[0]) journal.seal();
    }
    harm(folder.open(folder.list().sort().at(-1)));
    return new Journal(folder, bootId).restore();
  });
  expect(restored).toEqual({ session: SESSION, epoch: 7, changes });
});

test('a host that is expelled while it waits to borrow is asked for nothing', async () => {
  const tree = new SharingTree(4096);
  const recalls = [];
  const holder = (id) => {
    const made = {
      id,
      held: new LockRanges(),
      grant: () => true,
      recall: () => new Promise((done) => recalls.push(done)),
    };
    tree.holders.add(made);
    return made;
  };
  const [splintered, other] = [holder('b'), holder('c')];
  for (let at = 0; at <= 2 ** 14; at++)
    splintered.held.raise({ start: 8192 * at, end: 8192 * at + 4096, level: READ_LOCK });
  const borrow = (from) => tree.borrow(from, { start: 4096, end: 8192, level: READ_LOCK });
  const borrows = [splintered, splintered, other].map(borrow);
  await expect.poll(() => recalls.length).toBe(1);
  tree.holders.delete(splintered);
  recalls[0]();
  await Promise.all(borrows);
  expect([recalls.length, other.held.all.length]).toEqual([1, 1]);
});
