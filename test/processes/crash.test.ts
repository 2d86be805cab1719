// Real daemons over nbdkit, killed while a client writes.
import { readFileSync, rmSync } from 'node:fs';
import { expect } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { MIB } from '../../src/util/units.js';
import { startForgetfulNbdkit } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { eventually, startReplica, startServe } from '../support/processes.js';

const test = testNeeding('nbdkit');
const BLOCK = 4096;
const SIZE = 4 * MIB;
const LANES = 8;
const QUICK = { 'heartbeat-timeout': '2s' };

/** After a crash, each block lies between the version that was promised and the last one sent. */
class Versions {
  sent = new Uint32Array(SIZE / BLOCK);
  acked = new Uint32Array(SIZE / BLOCK);
  flushed = new Uint32Array(SIZE / BLOCK);
  random = new SeededRandom(1);

  /** Calls `fault` after `count` writes, with more in flight, and goes on for as many again unless it is cut off. */
  async write(uri, count, fault) {
    const session = await nbdConnector(uri).open();
    let done = 0;
    let faulted;
    const lane = async (number) => {
      while (done < 2 * count) {
        const block = this.random.below(SIZE / BLOCK / LANES) * LANES + number;
        const version = ++this.sent[block];
        await session.write(block * BLOCK, content(block, version));
        this.acked[block] = version;
        if (++done === count) faulted = fault();
        if (done % 97 !== 0) continue;
        const covered = this.acked.slice();
        await session.flush();
        this.flushed = this.flushed.map((version, at) => Math.max(version, covered[at]));
      }
    };
    const lanes = await Promise.allSettled(Array.from({ length: LANES }, (_, number) => lane(number)));
    expect(done).toBeGreaterThanOrEqual(count);
    await faulted;
    session.destroy(new Error('done'));
    return lanes.filter(({ status }) => status === 'rejected').length;
  }

  wrongIn(disk, floor) {
    return [...floor.keys()].filter((block) => {
      const found = disk.subarray(block * BLOCK, (block + 1) * BLOCK);
      const version = found.readUInt32LE();
      return version < floor[block] || version > this.sent[block] || !found.equals(content(block, version));
    });
  }
}

function content(block, version) {
  return Buffer.alloc(BLOCK, Buffer.from(Uint32Array.of(version, version && block).buffer));
}

async function readAll(uri) {
  const [session, disk] = [await nbdConnector(uri).open(), Buffer.alloc(SIZE)];
  await session.read(0, disk).finally(() => session.close());
  return disk;
}

test('a replicator that is killed under load, with its log wrapping, loses no acknowledged write', async () => {
  const [source, versions] = [await startForgetfulNbdkit(SIZE), new Versions()];
  let serve = await startServe({ source: source.uri });
  for (const count of [300, 2500]) {
    await versions.write(serve.uri, count, () => serve.kill());
    expect(versions.wrongIn(readFileSync(source.image), versions.acked)).not.toEqual([]);
    serve = await serve.restart();
    expect(versions.wrongIn(await readAll(serve.uri), versions.acked)).toEqual([]);
  }
  expect(await serve.stop()).toBe(0);
  expect(versions.wrongIn(readFileSync(source.image), versions.acked)).toEqual([]);
});

for (const [replication, promised] of [
  ['sync', 'acked'],
  ['async', 'flushed'],
]) {
  test(`when a host is lost under load in ${replication} mode, every ${promised} write reaches the source`, async () => {
    const [source, replica, versions] = [
      await startForgetfulNbdkit(SIZE),
      await startReplica(),
      new Versions(),
    ];
    const serve = await startServe({ source: source.uri, replica: replica.peer, replication, ...QUICK });
    await versions.write(serve.uri, 600, () => serve.kill());
    rmSync(serve.flags.cache, { recursive: true });
    await eventually(async () => (await replica.volume()).state === 'taken-over');
    expect(versions[promised].some(Boolean)).toBe(true);
    expect(versions.wrongIn(readFileSync(source.image), versions[promised])).toEqual([]);
  });
}

test('a replica that is killed under load costs the client no error, and still takes over', async () => {
  const [source, versions] = [await startForgetfulNbdkit(SIZE), new Versions()];
  let replica = await startReplica();
  const serve = await startServe({ source: source.uri, replica: replica.peer, ...QUICK });
  expect(await versions.write(serve.uri, 300, async () => (replica = await replica.restart()))).toBe(0);
  await eventually(async () => (await serve.volume()).replicas[0].state === 'in-sync');
  await serve.kill();
  await eventually(async () => (await replica.volume()).state === 'taken-over');
  expect(versions.wrongIn(readFileSync(source.image), versions.acked)).toEqual([]);
});

test('a source that stalls, then restarts and forgets what was not flushed, costs no error and no write', async () => {
  const [source, versions] = [await startForgetfulNbdkit(SIZE), new Versions()];
  const serve = await startServe({ source: source.uri, 'writeback-delay': '0s', 'writeback-order': 'any' });
  const stallAndRestart = async () => {
    await eventually(async () => (await serve.volume()).counters.writtenBackBytes > 0);
    source.signal('SIGSTOP');
    await new Promise((resolve) => setTimeout(resolve, 300));
    await source.restart();
  };
  expect(await versions.write(serve.uri, 2000, stallAndRestart)).toBe(0);
  expect((await serve.run('drain')).code).toBe(0);
  expect(versions.wrongIn(readFileSync(source.image), versions.acked)).toEqual([]);
});
