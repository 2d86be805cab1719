// Tells scenarios on the simulator's world: real replicators and replicas, virtual everything else.
import { expect, onTestFailed } from 'vitest';
import { VOLUME_DEFAULTS } from '../../src/control/settings.js';
import { KIB, MIB } from '../../src/util/units.js';
import { inspectFolder } from '../../volume/offline/inspect.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { openReplicaTarget } from '../../volume/replica-successor.js';
import { Volume } from '../../volume/volume.js';
import { World } from '../sim/world.js';

export const BLOCK = 4096;
export const FOLDER = '/data';
export const filled = (value, blocks = 1) => Buffer.alloc(blocks * BLOCK, value);

export class Story {
  constructor({ seed = 1, ...source } = {}) {
    this.world = new World(seed);
    this.source = this.world.source({ sizeBytes: MIB, ...source });
    onTestFailed(() => console.error(this.world.history(80)));
  }

  machine(name) {
    return this.world.machine(name);
  }

  /** What else a process's daemon is given. */
  hooks() {
    return {};
  }

  wait(durationMs) {
    return this.world.runFor(durationMs);
  }

  until(condition) {
    return this.world.runUntil(condition);
  }

  /** Starts a process whose `run(work)` lets time pass until the work is done. */
  start(name) {
    const process = this.machine(name).start();
    return Object.assign(process, { run: (work) => this.world.run(process.call(work)) });
  }

  async replica(name, { capacityBytes = 4 * MIB, source = undefined, port = 1 } = {}) {
    const process = this.start(name);
    const address = `${name}:${port}`;
    const resolveSource = (uri) => (source ?? this.sourceAt(uri)).connector(process);
    const server = await process.run(() => process.host.transport.listen(address));
    const target = await process.run(() =>
      openReplicaTarget(
        process.host,
        server,
        { path: FOLDER, capacityBytes },
        { resolveSource, ...this.hooks(process) },
      ),
    );
    const stop = () => process.run(() => target.stop()).then(() => process.kill());
    return Object.assign(process, { address, target, stop, volume: () => target.status().volumes[0] });
  }

  witness(name) {
    return this.replica(name, { capacityBytes: 0 });
  }

  /** Does not wait for `ready`. Data stays dirty unless the settings say otherwise. */
  async open(name, { source = this.source, hostName = name, opener = Volume.open, ...settings } = {}) {
    const process = this.start(name);
    process.host.name = hostName;
    const defaults = {
      ...VOLUME_DEFAULTS,
      name: 'volume',
      cachePath: FOLDER,
      cacheBytes: 1024 * KIB,
      writebackDelayMs: 3600_000,
    };
    const failed = (error) => {
      process.kill();
      throw error;
    };
    const replicator = await process
      .run(() =>
        opener(process.host, source.connector(process), { ...defaults, ...settings }, this.hooks(process)),
      )
      .catch(failed);
    replicator.ready.catch(() => {});
    return new Served(process, replicator, failed);
  }

  async serve(name, settings?) {
    return (await this.open(name, settings)).ready();
  }

  inspect(name) {
    return this.offline(name, (process) => inspectFolder(process.host, FOLDER));
  }

  recover(name, { through = this.source, ...options } = {}) {
    return this.offline(name, (process) => this.recovery(process, through, options));
  }

  /** Lets no time pass by itself. */
  beginRecovery(name) {
    const process = this.start(name);
    return process.call(() => this.recovery(process, this.source, {}));
  }

  recovery(process, source, options) {
    return recoverFolder(process.host, FOLDER, {
      resolveSource: () => source.connector(process),
      ...this.hooks(process),
      dryRun: false,
      force: false,
      ...options,
    });
  }

  offline(name, work) {
    const process = this.start(name);
    return process.run(() => work(process)).finally(() => process.kill());
  }

  /** The first byte of each block, on the bare source. */
  onSource(...blocks) {
    return blocks.map((block) => this.source.peek(block * BLOCK, 1)[0]);
  }

  /** Flips a bit of each log block on the machine that is full of `value`, or of the header before it. */
  damage(name, value, { header = false } = {}) {
    let hits = 0;
    const page = Buffer.alloc(BLOCK);
    for (const [file, inode] of this.machine(name).disk.folder(FOLDER).files.entries) {
      for (let at = 0; file.endsWith('.log') && at < inode.sizeBytes; at += BLOCK) {
        inode.image.read(at, page);
        if (!page.equals(filled(value))) continue;
        inode.flipBit(header ? at - BLOCK + 40 : at + 100);
        hits++;
      }
    }
    expect(hits).toBeGreaterThan(0);
  }

  otherSource(options) {
    return (this.other = this.world.source({ sizeBytes: MIB, ...options }, this.machine('elsewhere')));
  }

  sourceAt(uri) {
    return this.other?.uri === uri && uri !== this.source.uri ? this.other : this.source;
  }
}

class Served {
  constructor(process, replicator, failed) {
    Object.assign(this, { process, replicator, failed });
  }

  async ready() {
    await this.run(() => this.replicator.ready).catch(this.failed);
    return this;
  }

  run(work) {
    return this.process.run(work);
  }

  get device() {
    return this.replicator.device;
  }

  status() {
    return this.replicator.status();
  }

  inSync() {
    return this.status()
      .replicas.filter(({ state }) => state === 'in-sync')
      .map(({ address }) => address);
  }

  write(block, value, { blocks = 1, fua = false } = {}) {
    return this.run(() => this.device.write(block * BLOCK, filled(value, blocks), { fua }));
  }

  /** Starts a request, and returns an object whose `outcome` is 'waiting', 'done' or an error code. */
  begin(request) {
    const pending = { outcome: 'waiting' };
    this.process
      .call(() => request(this.device))
      .then(
        () => (pending.outcome = 'done'),
        (error) => (pending.outcome = error.code),
      );
    return pending;
  }

  beginWrite(block, value) {
    return this.begin((device) => device.write(block * BLOCK, filled(value)));
  }

  async readBytes(offset, length) {
    const target = Buffer.alloc(length, 0xee);
    await this.run(() => this.device.read(offset, target));
    return target;
  }

  /** The value that each block is full of. */
  async read(...blocks) {
    const values = [];
    for (const block of blocks) {
      const data = await this.readBytes(block * BLOCK, BLOCK);
      values.push(data.equals(filled(data[0])) ? data[0] : 'mixed');
    }
    return values;
  }

  flush() {
    return this.run(() => this.device.flush());
  }

  drain() {
    return this.run(() => this.replicator.drain());
  }

  change(change) {
    return this.run(() => this.replicator.changeCircle(change));
  }

  stop() {
    return this.run(() => this.replicator.stop()).finally(() => this.kill());
  }

  kill() {
    this.process.kill();
  }
}
