import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/util/units.js';
import { BLOCK, FOLDER, Story } from '../support/story.js';

const CACHE = 8 * MIB;
const PIECE = 128 * KIB;
const WRITES_AT = 16 * MIB;

/** A served volume on a disk that preallocates. */
class Volume {
  readonly story = new Story({ sizeBytes: 32 * MIB });
  readonly disk = Object.assign(this.story.machine('a').disk, { canPreallocate: true });
  served;

  async serve(settings = {}) {
    this.served = await this.story.serve('a', { cacheBytes: CACHE, sequentialCutoffBytes: 0, ...settings });
    await this.story.wait(1000);
    return this;
  }

  bytesIn(pattern) {
    const files = [...this.disk.folder(FOLDER).files.entries].filter(([name]) => pattern.test(name));
    return files.reduce((sum, [, inode]) => sum + inode.sizeBytes, 0);
  }

  expectWithinSize() {
    expect(this.bytesIn(/\.(log|data)$/)).toBeLessThanOrEqual(CACHE);
  }

  /** The share that hit. Backwards, so that nothing is read ahead. */
  async read(bytes = 0.75 * CACHE) {
    const { hitBytes } = this.served.status().readCache;
    for (let at = bytes - PIECE; at >= 0; at -= PIECE) {
      const data = await this.served.readBytes(at, PIECE);
      expect(data.equals(this.story.source.peek(at, PIECE))).toBe(true);
      this.expectWithinSize();
    }
    return (this.served.status().readCache.hitBytes - hitBytes) / bytes;
  }

  async write(bytes) {
    for (let at = 0; at < bytes; at += PIECE) {
      await this.served.write((WRITES_AT + at) / BLOCK, 7, { blocks: PIECE / BLOCK });
      this.expectWithinSize();
    }
  }
}

test('reads use the room of an empty log, which takes it back, and gives it again once clean', async () => {
  const volume = await new Volume().serve();
  expect(volume.bytesIn(/\.log$/)).toBe(CACHE / 2);
  expect([await volume.read(), await volume.read()]).toEqual([0, 1]);
  await volume.write(2.5 * MIB);
  expect(volume.served.status().dirtyBytes).toBe(2.5 * MIB);
  expect(await volume.read()).toBeLessThan(0.9);
  await volume.served.drain();
  for (let pass = 0; pass < 3; pass++) await volume.read();
  expect(await volume.read()).toBe(1);
});

test('a log in use keeps the segments that it needed within the last minute', async () => {
  const volume = await new Volume().serve();
  await volume.write(2.5 * MIB);
  await volume.served.drain();
  await volume.write(PIECE);
  await volume.read();
  expect(volume.bytesIn(/\.log$/)).toBeGreaterThan(2.5 * MIB);
  await volume.story.wait(61_000);
  await volume.read();
  expect(volume.bytesIn(/\.log$/)).toBeLessThan(2 * MIB);
});

test('write-back alone takes no segment from the log', async () => {
  const volume = await new Volume().serve();
  await volume.write(CACHE);
  await volume.served.drain();
  expect(volume.bytesIn(/\.log$/)).toBe(CACHE / 2);
});

test('a log of a given size lends nothing', async () => {
  const volume = await new Volume().serve({ logBytes: 4 * MIB });
  await volume.read();
  expect([volume.bytesIn(/\.log$/), volume.bytesIn(/\.data$/)]).toEqual([4 * MIB, 4 * MIB]);
});

test('what was borrowed stays warm over a clean stop', async () => {
  const volume = await new Volume().serve({ keepWarm: true });
  await volume.read();
  await volume.served.stop();
  await volume.serve({ keepWarm: true });
  expect(await volume.read()).toBe(1);
});

test('when something else fills the file system, the log takes all of its part back', async () => {
  const volume = await new Volume().serve();
  await volume.read();
  volume.disk.capacityBytes -= volume.disk.freeBytes();
  await volume.write(2 * MIB);
  expect([volume.served.status().dirtyBytes, volume.bytesIn(/\.data$/)]).toEqual([2 * MIB, CACHE / 2]);
});
