// In the fixture, `b` owned the volume and `a` stood by.
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { openPair } from './circle.js';
import { copyOf, expected, expectRecovered } from './fixture.js';

test.each(['a', 'b', 'a b'])('a pair serves its dirty data again, from %s', async (names) => {
  const { store, volumes, close } = await openPair(copyOf('standby/1'), names.split(' '));
  onTestFinished(close);
  const owner = volumes.find(({ isOwner }) => isOwner);
  const served = Buffer.alloc(MIB);
  await owner.device.read(0, served);
  expect(served.equals(expected.bytes)).toBe(true);
  await owner.drain();
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
});

test("the standby's folder alone is recovered", () => expectRecovered('standby/1', 'a'));
