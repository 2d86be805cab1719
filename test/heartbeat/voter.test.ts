import { expect, test } from 'vitest';
import {
  copiesToConsult,
  hasEpochQuorum,
  reachedByLeaseQuorum,
  without,
} from '../../heartbeat/volume-record.js';
import { Voter } from '../../heartbeat/voter.js';
import { openDataFolder } from '../../src/folder/data-folder.js';
import { FOLDER, Story } from '../support/story.js';

const [A, B, VOLUME] = ['a', 'b', 'c'].map((digit) => digit.repeat(16));

async function startVoter(story) {
  const process = story.start('v');
  const data = await process.run(() => openDataFolder(process.host, FOLDER, 'replica'));
  const voter = new Voter(data, process.host.clock);
  const proposal = { name: 'volume', volumeId: VOLUME, to: data.id, timeoutMs: 3000 };
  return async (kind, party, epoch, more = {}) =>
    (await process.run(() => voter.vote({ ...proposal, kind, party, epoch, ...more }))).granted;
}

test('a promise is made once, and outlives a power cut', async () => {
  const story = new Story();
  let grants = await startVoter(story);
  expect([await grants('prepare', A, 5), await grants('prepare', B, 5)]).toEqual([true, false]);
  story.machine('v').powerCut(0);
  grants = await startVoter(story);
  expect([await grants('pulse', B, 4), await grants('prepare', A, 5), await grants('pulse', A, 5)]).toEqual([
    false,
    false,
    true,
  ]);
});

test.each(['a heartbeat', 'a restart'])(
  'after %s, only the same node gets an epoch within the timeout',
  async (event) => {
    const story = new Story();
    let grants = await startVoter(story);
    await grants('prepare', A, 1);
    await story.wait(10_000);
    if (event === 'a pulse') await grants('pulse', A, 1);
    else grants = await (story.machine('v').powerCut(), startVoter(story));
    await story.wait(2900);
    expect([
      await grants('prepare', B, 2),
      await grants('prepare', A, 2),
      await grants('prepare', B, 3),
    ]).toEqual([false, true, false]);
    await story.wait(200);
    expect(await grants('prepare', B, 3)).toBe(true);
  },
);

test("a late resignation does not end a later epoch's lease", async () => {
  const grants = await startVoter(new Story());
  await grants('pulse', A, 2);
  await grants('resign', A, 1);
  expect(await grants('prepare', B, 3)).toBe(false);
  await grants('resign', A, 2);
  expect(await grants('prepare', B, 3)).toBe(true);
});

test('a ballot that is meant for another voter is refused', async () => {
  const grants = await startVoter(new Story());
  expect(await grants('prepare', A, 1, { to: B })).toBe(false);
});

test.each([1, 2, 3, 4, 5, 6, 7, 8])(
  'with %d voters, every epoch quorum meets every lease quorum, and no smaller one would',
  (count) => {
    const record = { voters: Array.from({ length: count }, (_, id) => ({ id })) };
    for (let members = 0; members < 2 ** count; members++) {
      const isIn = ({ id }) => (members >> id) % 2 === 1;
      const restHoldLease = reachedByLeaseQuorum(record, (node) => Number(!isIn(node))) === 1;
      expect(hasEpochQuorum(record, isIn)).toBe(!restHoldLease);
    }
  },
);

test('once one of three copies is dropped by force, a write with two acks may be on either of the others', () => {
  const nodes = ['a', 'b', 'c'].map((address) => ({ id: address, address }));
  const record = { members: nodes, voters: nodes, inSync: nodes, acks: 2 };
  expect(copiesToConsult(without(record, new Set('a')))).toBe(2);
});
