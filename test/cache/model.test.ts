import { expect, test } from 'vitest';
import { KIB } from '../../src/util/units.js';
import { BLOCK, Story } from '../support/story.js';

const MODES = ['write-back', 'write-through', 'write-around'];

test.each(Array.from({ length: 24 }, (_, seed) => seed))(
  'the cache behaves as a byte array does (seed %d)',
  async (seed) => {
    const sizeBytes = [241_059, 96 * BLOCK, 400 * BLOCK + 512][seed % 3];
    const story = new Story({ seed, sizeBytes });
    const { dice } = story.world;
    const model = Buffer.from(Array.from({ length: sizeBytes }, (_, at) => 1 + (at % 251)));
    story.source.poke(0, model);
    const settings = {
      replicas: dice.chance(0.5) ? [(await story.replica('r')).address] : [],
      mode: dice.pick(MODES),
      replication: dice.pick(['sync', 'async']),
      cacheBytes: dice.pick([256, 1024]) * KIB,
      writebackDelayMs: dice.pick([0, 100, 30_000]),
      sequentialCutoffBytes: dice.pick([0, 64 * KIB]),
      keepWarm: dice.chance(0.5),
    };
    let served = await story.serve('a', settings);

    // Each request of a round has a lane of its own, and the lanes share blocks.
    const request = (start, end) => {
      const grain = dice.pick([1, 512, BLOCK, BLOCK]);
      const offset = Math.min(end - 1, Math.ceil(dice.between(start, end - 1) / grain) * grain);
      const length = Math.min(end - offset, Math.ceil(dice.spread(1, 200 * KIB) / grain) * grain);
      const held = model.subarray(offset, offset + length);
      const options = { fua: dice.chance(0.1), mayPunch: dice.chance(0.5) };
      const kind = dice.pick([
        'write',
        'write',
        'write',
        'read',
        'read',
        'zero',
        'trim',
        'flush',
        'extents',
        'prefetch',
      ]);
      const { device } = served;
      if (kind === 'write') return device.write(offset, Buffer.from(held.fill(dice.id())), options);
      if (kind === 'zero') return device.zero(offset, held.fill(0).length, options);
      if (kind === 'flush' || kind === 'prefetch') return device[kind](offset, length);
      if (kind === 'trim') {
        const [from, to] = [Math.ceil(offset / BLOCK), Math.floor((offset + length) / BLOCK)];
        if (from < to && device.info.canPunch) model.fill(0, from * BLOCK, to * BLOCK);
        return device.trim(offset, length, options);
      }
      if (kind === 'extents')
        return device.extents(offset, length).then((extents) => checkExtents(extents, held));
      const target = Buffer.alloc(length, 0xee);
      return device
        .read(offset, target)
        .then(() => expect(target.equals(held), `read of ${length} at ${offset}`).toBe(true));
    };

    for (let round = 0; round < 60; round++) {
      const cuts = [
        ...new Set([0, sizeBytes, dice.below(sizeBytes), dice.below(sizeBytes), dice.below(sizeBytes)]),
      ].sort((a, b) => a - b);
      await served.run(() => Promise.all(cuts.slice(1).map((end, lane) => request(cuts[lane], end))));
      if (!dice.chance(0.08)) continue;
      await (dice.chance(0.5) ? served.kill() : served.stop());
      served = await story.serve('a', { ...settings, cacheBytes: dice.pick([256, 1024]) * KIB });
    }
    expect((await served.readBytes(0, sizeBytes)).equals(model)).toBe(true);
    await served.drain();
    story.source.restart(0);
    expect(story.source.peek().equals(model)).toBe(true);
  },
);

function checkExtents(extents, bytes) {
  let at = 0;
  for (const { lengthBytes, zero } of extents) {
    expect(lengthBytes).toBeGreaterThan(0);
    if (zero) expect(bytes.subarray(at, at + lengthBytes).some(Boolean)).toBe(false);
    at += lengthBytes;
  }
  expect(at > 0 && at <= bytes.length).toBe(true);
}
