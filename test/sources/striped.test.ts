import { expect, test } from 'vitest';
import { stripedConnector, withStripes } from '../../sources/striped.js';
import { BelayError } from '../../src/errors.js';
import { World } from '../sim/world.js';

const STRIPE = 65536;
const CLAIM = { volumeId: '0123456789abcdef', epoch: 2 };

function setUp(...options) {
  const world = new World();
  const process = world.machine('host').start();
  const sources = options.map((each, at) =>
    world.source({ sizeBytes: 4 * STRIPE, uri: `nbd://s/${at}%20;x,y`, ...each }),
  );
  const members = sources.map((source) => source.connector(process));
  const open = (sessionOptions?) => world.run(stripedConnector(members, STRIPE).open(sessionOptions));
  return { world, sources, members, open };
}

test('it behaves as one disk, and each member holds every third segment', async () => {
  const { world, sources, open } = setUp({}, { sizeBytes: 5 * STRIPE + 1 }, {});
  const session = await open({ claim: CLAIM });
  const model = Buffer.alloc(12 * STRIPE);
  expect(session.info.sizeBytes).toBe(model.length);
  for (let step = 1; step < 60; step++) {
    const offset = world.dice.below(model.length);
    const length = 1 + world.dice.below(Math.min(model.length - offset, world.dice.pick([100, 7 * STRIPE])));
    const isZero = step % 3 === 0;
    const data = model.subarray(offset, offset + length).fill(isZero ? 0 : `step ${step}`);
    await world.run(isZero ? session.zero(offset, length) : session.write(offset, Buffer.from(data)));
  }
  const read = Buffer.alloc(model.length - 3);
  await world.run(session.read(3, read).then(() => session.flush()));
  expect(read.equals(model.subarray(3))).toBe(true);
  for (const source of sources) source.restart(0);
  for (let segment = 0; segment < 12; segment++) {
    const held = sources[segment % 3].peek(Math.floor(segment / 3) * STRIPE, STRIPE);
    expect(held.equals(model.subarray(segment * STRIPE, (segment + 1) * STRIPE))).toBe(true);
  }
});

test('its URI opens it again, and every member is judged', () => {
  const { members } = setUp({}, {});
  const { uri } = stripedConnector(members, STRIPE);
  const refuse = () => {
    throw new BelayError('DENIED', 'not allowed');
  };
  const allowing = (allowed) =>
    withStripes((wanted) => allowed.find((each) => each.uri === wanted) ?? refuse());
  expect(allowing(members)(uri).uri).toBe(uri);
  expect(() => allowing([members[0]])(uri)).toThrow('not allowed');
});

test('its fence is the weakest, and its identity follows the order of the members', async () => {
  const { open, members } = setUp({}, { fence: 'lease' });
  const first = await open();
  members.reverse();
  expect(first.fence).toBe('lease');
  expect((await open()).facts.identity).not.toBe(first.facts.identity);
  expect((await setUp({}, { identity: null }).open()).facts.identity).toBeUndefined();
});

test('a disk that fails the check is not claimed', async () => {
  const { open } = setUp({}, {});
  const check = () => {
    throw new BelayError('FOREIGN', 'another disk');
  };
  await expect(open({ claim: { ...CLAIM, epoch: 9 }, check })).rejects.toThrow('another disk');
  await open({ claim: CLAIM });
  await expect(open({ claim: { ...CLAIM, epoch: 1 } })).rejects.toMatchObject({ code: 'FENCED' });
});

test('it ends with any member, and leaves no connection open', async () => {
  const { world, sources, open } = setUp({}, {});
  const session = await open({ claim: CLAIM });
  sources[1].restart();
  await world.run(session.ended);
  sources[1].fault = 'down';
  await expect(open()).rejects.toMatchObject({ code: 'UNREACHABLE' });
  await world.runFor(1000);
  expect([...sources[0].sessions].map(({ live }) => live)).toEqual([false, false, false]);
});

test('a wrong layout is refused with the way out', async () => {
  const { members } = setUp({}, {});
  expect(() => stripedConnector(members, 5000)).toThrow('multiple of 64 KiB');
  expect(() => stripedConnector([members[0], members[0]], STRIPE)).toThrow('all different');
  await expect(setUp({ identity: 'a' }, { identity: 'a' }).open()).rejects.toThrow('same disk');
  await expect(setUp({}, { sizeBytes: 4096 }).open()).rejects.toThrow('smaller stripe size');
});
