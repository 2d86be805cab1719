import { BelayError } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import { openCleanReader } from '../../src/read-cache/open.js';
import { World } from '../sim/world.js';

export const BLOCK = 4096;

/** A disk whose block `n` holds a pattern made from `versions[n]`. Reads take effect at any time in flight. */
export class TestOrigin {
  readonly versions: number[];
  readonly dirty = new Set();
  readonly reads: [block: number, count: number][] = [];
  latencyMs = 2;
  isFailing: (block, count) => boolean = () => false;

  constructor(
    private readonly world,
    blocks,
  ) {
    this.versions = Array.from({ length: blocks }, (_, block) => block + 1);
  }

  get sizeBytes() {
    return this.versions.length * BLOCK;
  }

  get readBlocks() {
    return this.reads.reduce((sum, [, count]) => sum + count, 0);
  }

  isDirty(block) {
    return this.dirty.has(block);
  }

  async read(block, target) {
    const count = target.length / BLOCK;
    if (block + count > this.versions.length) this.world.scheduler.fail(new Error('a read passed the end'));
    this.reads.push([block, count]);
    const share = this.world.dice.fraction();
    await sleep(this.world.scheduler, share * this.latencyMs);
    if (this.isFailing(block, count)) throw new BelayError('IO', 'The source failed.');
    dataOf(this.versions.slice(block, block + count)).copy(target);
    await sleep(this.world.scheduler, (1 - share) * this.latencyMs);
  }
}

export function dataOf(versions) {
  const data = Buffer.alloc(versions.length * BLOCK);
  versions.forEach((version, at) => new Uint32Array(data.buffer, at * BLOCK, BLOCK / 4).fill(version));
  return data;
}

/** Each block's version, or NaN for a block that is not all of one version. */
export function versionsOf(data) {
  return Array.from({ length: data.length / BLOCK }, (_, at) => {
    const block = data.subarray(at * BLOCK, (at + 1) * BLOCK);
    return block.subarray(4).equals(block.subarray(0, -4)) ? block.readUInt32LE(0) : NaN;
  });
}

/** A read cache on a simulated machine. */
export class Rig {
  process;
  folder;
  cache;
  readonly machine;

  constructor(
    readonly options = {},
    readonly world = new World(options.seed),
    readonly origin = new TestOrigin(world, options.blocks ?? 4096),
    name = 'host',
  ) {
    this.machine = world.machine(name);
  }

  static async start(options = {}) {
    return new Rig(options).open();
  }

  async open(changes = {}) {
    this.process?.kill();
    this.process = this.machine.start();
    const { host } = this.process;
    this.folder = await this.world.run(host.disk.openFolder('/cache'));
    const options = { capacityBytes: 2 ** 20, sequentialCutoffBytes: 0, sourceKey: 'disk', ...this.options };
    const open = changes.open ?? options.open ?? openCleanReader;
    this.cache = await this.world.run(
      open({ host, folder: this.folder, origin: this.origin, ...options, ...changes }),
    );
    return this;
  }

  async start(block, count = 1) {
    const target = Buffer.alloc(count * BLOCK, 0xee);
    await this.cache.read(block, target);
    return versionsOf(target);
  }

  read(block, count = 1) {
    return this.world.run(this.start(block, count));
  }

  /** How many blocks the origin gives while these are read. The data must be right. */
  async cost(block, count = 1) {
    const before = this.origin.readBlocks;
    const versions = await this.read(block, count);
    if (String(versions) !== String(this.origin.versions.slice(block, block + count))) {
      throw new Error(`Wrong data at block ${block}: ${versions}`);
    }
    return this.origin.readBlocks - before;
  }

  inode(name) {
    return this.machine.disk.folder('/cache').files.entries.get(name);
  }
}
