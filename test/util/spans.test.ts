import { expect, test } from 'vitest';
import { RangeMap } from '../../src/cache/range-map.js';
import { EVERYTHING, Spans } from '../../src/util/spans.js';
import { Dice } from '../sim/dice.js';

test('spans agree with an array, and equal neighbours are merged', () => {
  const dice = new Dice(1);
  const [spans, model] = [new Spans(), Array(24).fill(undefined)];
  for (let step = 0; step < 3000; step++) {
    const start = dice.below(24);
    const range = { start, end: start + 1 + dice.below(24 - start) };
    const part = model.slice(range.start, range.end);
    expect(spans.some(range, (value) => value === 1)).toBe(part.includes(1));
    expect(spans.covers(range, (value) => value > 1)).toBe(part.every((value) => value > 1));
    const to = Array.from({ length: 4 }, () => dice.pick([undefined, 1, 2, 3]));
    const change = (value) => to[value ?? 0];
    spans.update(range, change);
    model.splice(start, part.length, ...part.map(change));
    const firsts = model.flatMap((value, at) => (value !== undefined && value !== model[at - 1] ? [at] : []));
    const endOf = (first) => [...model, 0].findIndex((value, at) => at > first && value !== model[first]);
    expect(spans.all).toEqual(
      firsts.map((first) => ({ start: first, end: endOf(first), value: model[first] })),
    );
  }
});

test('one update may change more spans than a call takes arguments', () => {
  const spans = new Spans();
  for (let at = 0; at < 200_000; at++) spans.update({ start: 2 * at, end: 2 * at + 1 }, () => 1);
  spans.update(EVERYTHING, (value) => value && 2);
  expect(spans.all.filter(({ value }) => value === 2).length).toBe(200_000);
});

test('a logged range keeps the blocks that no later one covers, until it is dropped', () => {
  const map = new RangeMap();
  const older = { block: 0, count: 10, kind: 'zero', position: 1 };
  const newer = { block: 4, count: 2, kind: 'hole', position: 2 };
  map.set(older);
  expect(map.ranges).toEqual([older]);
  map.set(newer);
  expect(map.ranges).toEqual([{ ...older, count: 4 }, newer, { ...older, block: 6, count: 4 }]);
  expect([3, 4, 6, 10].map((block) => map.find(block)?.position)).toEqual([1, 2, 1, undefined]);
  map.dropBefore(2);
  expect(map.ranges).toEqual([newer]);
  expect(map.find(3)).toBeUndefined();
});
