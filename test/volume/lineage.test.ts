import { expect, test } from 'vitest';
import { KIB } from '../../src/util/units.js';
import { Story } from '../support/story.js';
import { cutOff } from './circle.js';

async function begin(given = {}) {
  const story = new Story();
  const r1 = await story.replica('r1');
  await story.witness('w1');
  const settings = { replicas: ['r1:1'], witnesses: ['w1:1'], ...given };
  const served = await story.serve('a', settings);
  await served.write(1, 1);
  await served.flush();
  const { lineage } = served.status();
  expect(lineage).toMatch(/^\w+\.\d+$/);
  const restart = (changes?) => story.serve('a', { ...settings, ...changes });
  const takenOver = () => story.until(() => r1.volume().state === 'taken-over');
  /** The replicator dies with a write that is in its log alone. Resolves to whether that was acknowledged. */
  const dieAhead = async () => {
    const repair = cutOff(story, 'r1');
    const write = served.beginWrite(2, 2);
    await story.wait(100);
    served.kill();
    await story.wait(10_000);
    repair();
    await takenOver();
    return write.outcome === 'done';
  };
  return { story, served, settings, lineage, restart, takenOver, dieAhead };
}

test.each(['sync', 'async'])(
  'in %s mode the lineage outlasts a kill, a stop and a resize',
  async (replication) => {
    const { served, lineage, restart, takenOver } = await begin({ replication });
    served.kill();
    const second = await restart();
    await second.stop();
    const third = await restart({ cacheBytes: 2048 * KIB });
    third.kill();
    await takenOver();
    const all = [second, third, await restart()];
    expect(all.map((each) => each.status().lineage)).toEqual([lineage, lineage, lineage]);
  },
);

test('a takeover that drops only unacknowledged writes keeps the lineage', async () => {
  const { lineage, restart, dieAhead } = await begin();
  expect(await dieAhead()).toBe(false);
  const again = await restart();
  expect([await again.read(1, 2), again.status().lineage]).toEqual([[1, 0], lineage]);
});

test.each(['at the start', 'while serving'])(
  'writes lost to async, set %s, end the lineage',
  async (when) => {
    const { story, served, lineage, restart, dieAhead } = await begin(
      when === 'at the start' ? { replication: 'async' } : {},
    );
    await served.run(async () => served.replicator.set({ replication: 'async' }));
    await story.wait(100);
    expect(await dieAhead()).toBe(true);
    const second = await restart({ replication: 'sync' });
    expect(await second.read(1, 2)).toEqual([1, 0]);
    expect(second.status().lineage).not.toBe(lineage);
    second.kill();
    expect((await restart()).status().lineage).toBe(second.status().lineage);
  },
);

test('another replicator in between ends the lineage', async () => {
  const { story, served, settings, lineage, restart } = await begin();
  await served.stop();
  const other = await story.serve('b', settings);
  await other.stop();
  expect(new Set([lineage, other.status().lineage, (await restart()).status().lineage]).size).toBe(3);
});

test('another cache, name or source ends the lineage', async () => {
  const story = new Story();
  const seen = new Set();
  const source = story.otherSource();
  for (const settings of [
    {},
    { source },
    { source, name: 'web' },
    { source },
    { source, cachePath: '/new' },
  ]) {
    const served = await story.serve('a', settings);
    seen.add(served.status().lineage);
    await served.stop();
  }
  expect(seen.size).toBe(5);
});

test.each([
  ['sync', ['a'], true],
  ['sync', ['a', 'r1'], false],
  ['async', ['a'], false],
])(
  'in %s mode, after a power cut of %j, that the lineage goes on is %s',
  async (replication, cut, goesOn) => {
    const { story, lineage, restart } = await begin({ replication });
    for (const name of cut) {
      story.machine(name).powerCut(0);
      story.machine(name).powerOn();
    }
    if (cut.includes('r1')) await story.replica('r1');
    expect((await restart()).status().lineage === lineage).toBe(goesOn);
  },
);

test.each([
  ['sync', true],
  ['async', false],
])(
  'in %s mode a crash at any step of the restart does not alter the verdict',
  async (replication, goesOn) => {
    for (let call = 1, isReady = false; !isReady; call++) {
      const { story, settings, lineage, restart, dieAhead } = await begin({ replication });
      await dieAhead();
      const doomed = await story.open('a', settings);
      doomed.process.killAtCall(call);
      void doomed.process.call(() => doomed.replicator.ready).then(() => (isReady = true));
      await story.wait(1000);
      doomed.kill();
      expect((await restart()).status().lineage === lineage, `call ${call}`).toBe(goesOn);
    }
  },
  120_000,
);

test('a volume with no replica says so while it is clean too', async () => {
  const served = await new Story().serve('a');
  expect(served.status()).toMatchObject({ unprotected: false, writesUnprotected: true });
  await served.write(1, 1);
  expect(served.status()).toMatchObject({ unprotected: true, writesUnprotected: true });
});
