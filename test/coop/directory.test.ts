import { expect, test } from 'vitest';
import { HashRing } from '../../coop/mesh/ring.js';
import { Directory } from '../../coop/ticoli/directory.js';
import { SeededRandom } from '../../src/host/seeded-random.js';

test('the directory agrees with a plain map, and its victim is the oldest copy of a richest chunk', () => {
  const random = new SeededRandom(1);
  const directory = new Directory(60);
  const model = Array.from({ length: 20 }, () => []);
  const strike = (chunk, holder) => (model[chunk] = model[chunk].filter((other) => other !== holder));
  let victims = 0;
  for (let step = 0; step < 3000; step++) {
    const [chunk, holder, roll] = [random.below(20), random.below(6), random.fraction()];
    if (roll < 0.4) {
      directory.add(chunk, holder);
      if (!model[chunk].includes(holder) && model.flat().length < 60) model[chunk].push(holder);
    } else if (roll < 0.41) {
      directory.removeHolder(holder);
      model.forEach((_, each) => strike(each, holder));
    } else {
      const verdict = directory.evicted(chunk, holder, true);
      expect(verdict !== undefined).toBe(strike(chunk, holder).length === 0);
      const most = Math.max(...model.map((holders) => holders.length));
      if (verdict) expect(verdict.victim !== undefined).toBe(most > 1);
      if (verdict?.victim) {
        const holders = model[verdict.victim.chunk];
        expect([holders.length, holders.find((other) => other !== holder)]).toEqual([
          most,
          verdict.victim.holder,
        ]);
        strike(verdict.victim.chunk, verdict.victim.holder);
        victims++;
      }
    }
    expect(directory.holders(chunk)).toEqual(model[chunk]);
  }
  expect(victims).toBeGreaterThan(50);
});

test('a member that joins the ring takes about its share, and no other key moves', () => {
  const random = new SeededRandom(1);
  const members = Array.from({ length: 10 }, () => ({ id: random.id() }));
  const [before, after] = [new HashRing(members.slice(1)), new HashRing(members.toReversed())];
  const moved = Array.from({ length: 10_000 }, (_, key) => key).filter(
    (key) => before.ownerOf(key) !== after.ownerOf(key),
  );
  expect(new Set(moved.map((key) => after.ownerOf(key)))).toEqual(new Set([members[0]]));
  expect(Math.abs(moved.length - 1000)).toBeLessThan(400);
});
