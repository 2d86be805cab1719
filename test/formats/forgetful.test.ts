// The fixture's replica had forgotten a volume before it took this one, and so keeps it under a later id.
import { expect, onTestFinished, test } from 'vitest';
import { openCircle } from './circle.js';
import { copyOf, expected, expectRecovered } from './fixture.js';

test('a replica that has forgotten a volume is still the voter that its circle knows', async () => {
  const { store, replicator, close } = await openCircle(copyOf('voter/1'));
  onTestFinished(close);
  expect(replicator.status()).toMatchObject({ epoch: 2, replicas: [{ state: 'in-sync' }] });
  await replicator.drain();
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
});

test('its folder alone is recovered', () => expectRecovered('voter/1', 'replica'));
