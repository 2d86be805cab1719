// A crash fails the world's run, as does a spin; a hang runs into its limit of virtual time.
import { expect, test } from 'vitest';
import { BelayError } from '../../src/errors.js';
import { MIB } from '../../src/util/units.js';
import { BLOCK, FOLDER, Story } from '../support/story.js';
import { circle } from '../volume/circle.js';
import { Dice } from './dice.js';

const SEEDS = Number(process.env.FUZZ_SEEDS ?? 60);
const MAX_GROWTH_BYTES = 256 * MIB;
const ODD_VALUES = [
  0,
  1,
  -1,
  0.5,
  1000,
  2 ** 32 - 2,
  2 ** 48 - 1,
  2 ** 53,
  '',
  'x',
  null,
  true,
  false,
  [],
  {},
];
const JSON_AT = 5;

const noise = (dice, length) => Buffer.from(Array.from({ length }, () => dice.below(256)));

function refused(error) {
  if (!(error instanceof BelayError)) throw error;
}

async function forEachSeed(run) {
  for (let seed = 1; seed <= SEEDS; seed++) {
    const before = process.memoryUsage().arrayBuffers;
    await run(seed, new Dice(seed)).catch((error) => {
      throw new Error(`seed ${seed}: ${error.message}`, { cause: error });
    });
    expect(process.memoryUsage().arrayBuffers - before, `seed ${seed}`).toBeLessThan(MAX_GROWTH_BYTES);
  }
}

function mangleFile(dice, files) {
  const [name, inode] = dice.pick([...files.entries]);
  const somewhere = () => dice.below(inode.sizeBytes + 1);
  const blockStart = () => BLOCK * dice.below(inode.sizeBytes / BLOCK + 1);
  const [, donor] = dice.pick([...files.entries]);
  const stolen = Buffer.alloc(BLOCK * (1 + dice.below(3)));
  donor.image.read(BLOCK * dice.below(donor.sizeBytes / BLOCK), stolen);
  dice.pick([
    () => inode.write(somewhere(), noise(dice, 1 + dice.below(600))),
    () => inode.write(blockStart() + dice.below(80), Buffer.alloc(1 + dice.below(8), dice.pick([0, 0xff]))),
    () => inode.write(blockStart(), stolen),
    () => inode.truncate(somewhere()),
    () => inode.truncate(inode.sizeBytes + dice.below(MIB)),
    () => files.overwrite(name, undefined),
  ])();
}

test('a mangled cache folder is read, or refused, and gives only bytes that were written', () =>
  forEachSeed(async (seed, dice) => {
    const story = new Story({ seed });
    const first = await story.serve('a');
    const written = Array.from({ length: 8 }, () => [0]);
    for (let value = 1; value <= 24; value++) {
      const block = dice.below(written.length);
      await first.write(block, value, { fua: dice.chance(0.3) });
      written[block].push(value);
      if (dice.chance(0.05)) await first.drain();
    }
    first.kill();
    for (let count = 1 + dice.below(6); count > 0; count--)
      mangleFile(dice, story.machine('a').disk.folder(FOLDER).files);

    await story.inspect('a').catch(refused);
    const second = await story.serve('a').catch(refused);
    if (!second) await story.recover('a', { force: true }).catch(refused);
    for (const [block, values] of written.entries()) {
      const found = second ? await second.read(block).catch(refused) : story.onSource(block);
      if (found) expect(values).toContain(found[0]);
    }
    story.world.pages.recycle();
  }));

/** Replaces one value, at any depth. */
function mangleJson(dice, value) {
  const keys = value && typeof value === 'object' ? Object.keys(value) : [];
  if (keys.length === 0 || dice.chance(0.05))
    return typeof value === 'number' && dice.chance(0.4)
      ? value + dice.pick([-1, 1, 7])
      : dice.pick(ODD_VALUES);
  const key = 'value' in value && dice.chance(0.9) ? 'value' : dice.pick(keys);
  return Object.assign(value, { [key]: mangleJson(dice, value[key]) });
}

function mangleMessage(dice, message) {
  const isJson = message[0] <= 3;
  if (isJson && dice.chance(0.8)) {
    const end = JSON_AT + message.readUInt32LE(1);
    const json = Buffer.from(
      JSON.stringify(mangleJson(dice, JSON.parse(message.toString('utf8', JSON_AT, end)))),
    );
    message.writeUInt32LE(json.length, 1);
    return Buffer.concat([message.subarray(0, JSON_AT), json, message.subarray(end)]);
  }
  return dice.pick([
    () => message.subarray(0, dice.below(message.length)),
    () => Buffer.concat([message, noise(dice, 1 + dice.below(64))]),
    () => noise(dice, dice.below(64)),
    () => ((message[dice.below(Math.min(64, message.length))] = dice.below(256)), message),
  ])();
}

test('mangled peer messages crash and hang nobody, while serving or in a takeover', async () => {
  let mangled = 0;
  await forEachSeed(async (seed, dice) => {
    const { story, served, flags } = await circle({ replicas: 2, heartbeatTimeoutMs: 1000 });
    const share = dice.pick([0.02, 0.1, 0.3]);
    story.world.network.tap = (message) =>
      dice.chance(share) ? (mangled++, mangleMessage(dice, message)) : message;
    for (let value = 1; value <= 8; value++) {
      served.beginWrite(dice.below(8), value);
      await story.wait(dice.spread(1, 300));
    }
    served.kill();
    await story.wait(dice.pick([0, 2500]));
    await story.open(dice.pick(['a', 'b']), flags).catch(refused);
    await story.wait(2500);
    story.world.pages.recycle();
  });
  expect(mangled).toBeGreaterThan(SEEDS);
});
