import { describe, expect, test } from 'vitest';
import { sleep } from '../../src/host/clock.js';
import { World } from './world.js';

const ECHO = { name: 'echo', version: 1, bulk: false };
const filled = (byte, length = 4096) => Buffer.alloc(length, byte);

async function openFile(world, process = world.machine('a').start()) {
  const folder = await world.run(process.host.disk.openFolder('/data'));
  return { process, folder, file: folder.open('file') };
}

async function contents(world, length) {
  const { file } = await openFile(world);
  const data = Buffer.alloc(length);
  await world.run(Promise.resolve(file.read(0, data)));
  return data;
}

async function connect(world) {
  const [a, b] = [world.machine('a').start(), world.machine('b').start()];
  const heard = [];
  const lent = [];
  const server = await world.run(b.host.transport.listen('b:1'));
  server.offer(ECHO, (channel) =>
    channel.listen({
      message: (message) => (heard.push(String(message)), lent.push(message)),
      closed: () => heard.push('closed'),
    }),
  );
  const channel = await world.run(a.host.transport.connect('b:1', ECHO));
  return { a, b, heard, lent, say: (text) => channel.send([Buffer.from(text)]) };
}

describe('processes', () => {
  test('every promise settles before the next event', async () => {
    const world = new World();
    const { clock } = world.machine('a').start().host;
    const order = [];
    clock.after(1, async () => {
      for (let turn = 0; turn < 100; turn++) await null;
      order.push('first');
    });
    clock.after(1, () => order.push('second'));
    await world.runFor(2);
    expect(order).toEqual(['first', 'second']);
  });

  test('a paused process gets its timers late, and a killed one never', async () => {
    const world = new World();
    const [paused, killed] = [world.machine('a').start(), world.machine('b').start()];
    const fired = [];
    for (const { host } of [paused, killed]) host.clock.after(10, () => fired.push(host.clock.nowMs()));
    paused.pause();
    killed.kill();
    await world.runFor(500);
    paused.resume();
    await world.runFor(500);
    expect(fired).toEqual([500]);
  });

  test('a rejection that is handled too late fails the run', async () => {
    const world = new World();
    const { clock } = world.machine('a').start().host;
    clock.after(1, () => void Promise.reject(new Error('nobody listens')));
    await expect(world.run(sleep(clock, 5))).rejects.toThrow('nobody listens');
  });

  test('a kill in the middle of a synchronous stretch stops the rest of it', async () => {
    const world = new World();
    const { process, file } = await openFile(world);
    process.killAtCall(2);
    for (const page of [0, 1, 2]) file.write(page * 4096, [filled(7)]);
    const data = await contents(world, 3 * 4096);
    expect([data[0], data[2 * 4096]]).toEqual([7, 0]);
  });
});

describe('disks', () => {
  test('a power cut keeps what was synced, and drops, keeps or tears the rest', async () => {
    const outcomes = new Set();
    for (let seed = 0; seed < 60; seed++) {
      const world = new World(seed);
      const { folder, file } = await openFile(world);
      file.write(0, [filled(1, 8192)]);
      const synced = Promise.all([file.sync(), folder.sync()]);
      file.write(4096, [filled(2)]);
      await world.run(synced);
      world.machine('a').powerCut();
      const data = await contents(world, 8192);
      expect(data.subarray(0, 4096).equals(filled(1))).toBe(true);
      outcomes.add([...new Set(data.subarray(4096))].sort().join());
    }
    expect([...outcomes].sort()).toEqual(['1', '1,2', '2']);
  });

  test('a file whose folder was not synced can vanish', async () => {
    const world = new World();
    const { process, file } = await openFile(world);
    await world.run(file.sync());
    world.machine('a').powerCut(0);
    const { disk } = world.machine('a').start().host;
    expect((await world.run(disk.openFolder('/data'))).list()).toEqual([]);
    expect(disk.bootId).not.toBe(process.host.disk.bootId);
  });
});

describe('the network', () => {
  test('messages wait out a cut, arrive in order, and are only lent', async () => {
    const world = new World();
    const { a, b, heard, lent, say } = await connect(world);
    const repair = world.network.cut(a.machine, b.machine);
    for (const text of 'abcdef') say(text);
    await world.runFor(1000);
    expect(heard).toEqual([]);
    repair();
    await world.runFor(10);
    expect(heard.join('')).toBe('abcdef');
    expect(String(lent[0])).not.toBe('a');
  });

  test.each([
    ['a kill closes connections', (a) => a.kill(), ['closed']],
    ['a power cut leaves connections half open', (a) => a.machine.powerCut(), []],
  ])('%s', async (_, end, expected) => {
    const world = new World();
    const { a, heard } = await connect(world);
    end(a);
    await world.runFor(1000);
    expect(heard).toEqual(expected);
  });
});

describe('the source', () => {
  const claim = (epoch) => ({ claim: { volumeId: 'v', epoch } });
  function setUp() {
    const world = new World();
    const source = world.source({ sizeBytes: 8192 });
    const open = (name, options) => world.run(source.connector(world.machine(name).start()).open(options));
    return { world, source, open };
  }

  test('a flush covers only writes that were answered before it', async () => {
    const { world, source, open } = setUp();
    const session = await open('a');
    await world.run(session.write(0, filled(1)));
    await world.run(Promise.all([session.write(4096, filled(2)), session.flush()]));
    source.restart(0);
    expect([source.peek()[0], source.peek()[4096]]).toEqual([1, 0]);
  });

  test('the epoch fence stops a late write', async () => {
    const { world, source, open } = setUp();
    const old = await open('a', claim(1));
    const repair = world.network.partition(world.machine('a'));
    const late = old.write(0, filled(1));
    late.catch(() => {});
    await open('b', claim(2));
    repair();
    await expect(world.run(late)).rejects.toMatchObject({ code: 'FENCED' });
    expect(source.peek()[0]).toBe(0);
  });

  test('two writes in flight to one range fail the run', async () => {
    const { world, open } = setUp();
    const session = await open('a');
    const both = Promise.all([session.write(0, filled(1)), session.zero(512, 512)]);
    await expect(world.run(both)).rejects.toThrow('in flight together');
  });
});

test('a run that never ends fails, whether it runs events or only promises', async () => {
  const spins = {
    'never ends': ({ clock }) => new Promise((resolve) => clock.after(1000, resolve)),
    spins: async ({ clock }) => clock.nowMs(),
  };
  for (const [message, step] of Object.entries(spins)) {
    const world = new World();
    world.scheduler.limits = { events: 50, clockReadsInTurn: 50 };
    const process = world.machine('a').start();
    const spin = async () => {
      for (;;) await step(process.host);
    };
    await expect(world.run(process.call(spin))).rejects.toThrow(message);
  }
});
