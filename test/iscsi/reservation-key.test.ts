// Targets keep keys across upgrades, so their layout is a stored format.
import { expect, test } from 'vitest';
import { epochOf, isTombstone, keyOf, tombstoneOf } from '../../iscsi/reservation-key.js';

const volumeId = '00000000000000aa';
const KEY = 0xbe1a_e430a_0000007n;
const TOMBSTONE = 0xbe1a_e430a_fffffffn;

test('a key and a tombstone that a target holds are still understood', () => {
  expect([keyOf({ volumeId, epoch: 7 }), epochOf(KEY), tombstoneOf(KEY)]).toEqual([KEY, 7, TOMBSTONE]);
  expect([KEY, TOMBSTONE, 0xfffffffn].map(isTombstone)).toEqual([false, true, false]);
});

test('no epoch passes for a tombstone', () => {
  expect(isTombstone(keyOf({ volumeId, epoch: 0xffffffe }))).toBe(false);
  expect(() => keyOf({ volumeId, epoch: 0xfffffff })).toThrow(/does not fit/);
});
