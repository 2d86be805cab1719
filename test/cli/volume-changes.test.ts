import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { planVolumes } from '../../daemon/volume-changes.js';

test('a reload starts two volumes at a time, and one that fails keeps no other from starting', async () => {
  const names = ['a', 'b', 'c', 'd', 'e'];
  const started = [];
  let [running, mostRunning] = [0, 0];
  const start = async ({ name }) => {
    mostRunning = Math.max(mostRunning, ++running);
    await nextTurn();
    running--;
    if (name === 'a') throw new Error('a has failed');
    started.push(name);
  };
  const set = { slots: [], canServe: () => true, abandon: async () => {}, start };
  const wanted = names.map((name) => ({ name, source: `nbd://san/${name}`, cache: `/cache/${name}` }));
  const [step] = planVolumes(set, wanted).steps;
  await expect(step.apply()).rejects.toThrow('a has failed');
  expect([started, mostRunning]).toEqual([names.slice(1), 2]);
});
