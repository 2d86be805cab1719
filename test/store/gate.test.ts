import { expect, test } from 'vitest';
import { Errno, errnoOf } from '../../nbd/protocol.js';
import { crc32c } from '../../src/util/checksum.js';
import { Gate } from '../../store/gate.js';
import { World } from '../sim/world.js';

const at = (epoch) => ({ volumeId: 'a'.repeat(16), epoch });

function setUp(seed = 1) {
  const world = new World(seed);
  const machine = world.machine('store');
  const source = world.source({ sizeBytes: 4096, fence: 'lease' });
  const openIn = async (process) =>
    Gate.open(process.host, source.connector(process), await process.host.disk.openFolder('/state'));
  const boot = () => {
    machine.powerCut();
    machine.powerOn();
    return machine.start();
  };
  const restart = () => world.run(openIn(boot()));
  const fileOf = (name) => machine.disk.folder('/state').files.entries.get(name);
  return { world, machine, source, openIn, boot, restart, fileOf };
}

test('a power cut at any step forgets no claim that was answered, even with one copy damaged before', async () => {
  let finished = 0;
  for (let seed = 0; seed < 360; seed++) {
    const { world, openIn, boot, restart, fileOf } = setUp(seed);
    const answered = { epoch: 0, identity: undefined };
    const claimAll = async (gate, epochs) => {
      answered.identity = gate.identity;
      for (const epoch of epochs) await gate.claim(at(epoch)).then(() => (answered.epoch = epoch));
    };
    const damaged = [undefined, 'fence-a', 'fence-b'][seed % 3];
    if (damaged) {
      await world.run(claimAll(await restart(), [1]));
      fileOf(damaged).flipBit(100);
    }
    const process = boot();
    process.killAtCall(1 + Math.floor(seed / 6));
    void process.call(async () => claimAll(await openIn(process), [2, 3]));
    await world.runFor(5000);
    const gate = await restart();
    expect(gate.holder?.epoch ?? 0, `seed ${seed}`).toBeGreaterThanOrEqual(answered.epoch);
    expect(gate.identity, `seed ${seed}`).toBe(answered.identity ?? gate.identity);
    if (answered.epoch === 3) finished++;
  }
  expect(finished).toBeGreaterThan(0);
  expect(finished).toBeLessThan(300);
});

test('one damaged copy is repaired, and two stop the store', async () => {
  const { world, restart, fileOf } = setUp();
  await world.run((await restart()).claim(at(7)));
  for (const name of ['fence-a', 'fence-b']) {
    fileOf(name).flipBit(30);
    expect((await restart()).holder).toEqual(at(7));
  }
  for (const name of ['fence-a', 'fence-b']) fileOf(name).flipBit(30);
  await expect(restart()).rejects.toMatchObject({ code: 'DAMAGED' });
});

test('a claim that cannot be saved is refused, and still fences the old owner', async () => {
  const { world, machine, restart } = setUp();
  const gate = await restart();
  const old = await world.run(gate.claim(at(1)));
  machine.disk.fault = 'eio';
  await expect(world.run(gate.claim(at(2)))).rejects.toMatchObject({ code: 'IO' });
  await expect(old.write(0, Buffer.of(1))).rejects.toMatchObject({ code: 'FENCED' });
  machine.disk.fault = 'none';
  await world.run(gate.claim(at(2)));
  expect((await restart()).holder).toEqual(at(2));
});

test('a request that loses the disk is told to come again, and not that the block is bad', async () => {
  const { world, source, restart } = setUp();
  const pass = await world.run((await restart()).claim(at(1)));
  source.fault = 'stall';
  const reading = pass.read(0, Buffer.alloc(512)).catch(errnoOf);
  source.restart();
  expect(await world.run(reading)).toBe(Errno.ESHUTDOWN);
});

test('a disk that has become writable is so for the next client', async () => {
  const { world, source, restart } = setUp();
  source.medium.isReadOnly = true;
  const gate = await restart();
  source.medium.isReadOnly = false;
  await world.run(gate.refresh());
  expect((await world.run(gate.claim(at(1)))).info.readOnly).toBe(false);
});

test('state of a newer format is refused by name', async () => {
  const { world, boot, restart } = setUp();
  const bytes = Buffer.alloc(8192);
  bytes.write('BELAYFEN');
  bytes.writeUInt32BE(3, 12);
  bytes.writeUInt32BE(crc32c(bytes.subarray(12)), 8);
  const folder = await world.run(boot().host.disk.openFolder('/state'));
  const file = folder.open('fence-a');
  file.write(0, [bytes]);
  await world.run(file.sync().then(() => folder.sync()));
  await expect(restart()).rejects.toThrow(/format 3/);
});
