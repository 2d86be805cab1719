import type { History } from './history.js';
import { type Image, PAGE_BYTES, SECTOR_BYTES } from './pages.js';
import { patternOf, writersOf, ZEROS } from './pattern.js';
import type { SimProcess } from './process.js';
import type { SimSession } from './source-session.js';
import type { SimSource } from './source.js';
import { Violation } from './violation.js';
import type { Machine } from './world.js';

/** After so many, write-back may go on past a block that the source refuses, and so out of order. */
const TRIES_BEFORE_SKIPPING = 6;

/** Checks the source against the history, and who writes to it. */
export class SourceAudit {
  private readonly scratch: Buffer;
  private readonly claimants = new Map<string, SimProcess>();
  private lastWriter: SimSession | undefined;

  constructor(
    private readonly source: SimSource,
    private readonly history: History,
    /** With those that the source may gain by growing. */
    sectors: number,
  ) {
    this.scratch = Buffer.allocUnsafeSlow(sectors * SECTOR_BYTES);
  }

  /** Someone other than belay writes to the bare disk. */
  writeBehind(firstSector: number, sectors: number): void {
    const write = this.history.begin('write', firstSector, sectors);
    this.source.world.note('source', `is given w${write.id} directly, from sector ${firstSector}+${sectors}`);
    this.source.poke(firstSector * SECTOR_BYTES, patternOf(write.id, firstSector, sectors));
    this.history.acknowledge(write, true);
  }

  /** A short last block is logged with zeros behind it, so that is what growth must find there. */
  padLastBlock(): void {
    const { sizeBytes } = this.source;
    const bytes = Math.min(this.scratch.length, Math.ceil(sizeBytes / PAGE_BYTES) * PAGE_BYTES) - sizeBytes;
    if (bytes === 0) return;
    this.source.poke(sizeBytes, Buffer.alloc(bytes));
    this.history.acknowledge(
      this.history.begin('zero', sizeBytes / SECTOR_BYTES, bytes / SECTOR_BYTES),
      true,
    );
  }

  /** Who wrote each sector: as reads see it, and on the medium. */
  bothImages(): number[][] {
    return [this.writers(this.source.image), this.writers(this.source.durable)];
  }

  /** The copies must be alike, with every write that was acknowledged before the tick, and none that began after it. */
  expectInstant([first, ...others]: readonly (readonly number[])[], at: number): void {
    const check = 'not one instant';
    this.history.expectAcknowledged(check, 'a snapshot', first, at);
    const earlier = this.history.writes.filter(({ startedAt }) => startedAt < at);
    const wasZeroed = (sector: number): boolean =>
      earlier.some(
        ({ kind, firstSector, sectors }) =>
          kind !== 'write' && firstSector <= sector && sector < firstSector + sectors,
      );
    first.forEach((writer, sector) => {
      if (writer === ZEROS ? !wasZeroed(sector) : writer > earlier.length)
        throw new Violation(check, `sector ${sector} of a snapshot has w${writer}, which came after the cut`);
      if (others.some((other) => sector < other.length && other[sector] !== writer))
        throw new Violation(check, `sector ${sector} changed while a snapshot was held`);
    });
  }

  /** The source must hold, durably, all that was acknowledged before the tick. */
  expectClean(after: string, before: number): void {
    for (const image of [this.source.durable, this.source.image])
      this.history.expectAcknowledged('not clean', `after ${after}, the source`, this.writers(image), before);
  }

  /** The source's cache may reach the medium in any part, so the newest write in it counts against both images. */
  expectCrashConsistent(): void {
    const [cached, durable] = this.bothImages();
    const newest = this.history.writes[Math.max(1, ...cached) - 1];
    const { refusedBlocks, refusedWrites } = this.source.medium;
    const skipped = refusedWrites >= TRIES_BEFORE_SKIPPING ? refusedBlocks : [];
    for (const writers of [cached, durable])
      this.history.expectCrashConsistent('the source', without(writers, skipped), newest);
  }

  /** Whether the medium holds all that was acknowledged before the tick, apart from these blocks. */
  isCleanBut(blocks: readonly number[], before: number): boolean {
    try {
      this.history.expectAcknowledged(
        'not clean',
        'the source',
        without(this.writers(this.source.durable), blocks),
        before,
      );
      return true;
    } catch (error) {
      if (error instanceof Violation && error.message.startsWith('not clean')) return false;
      throw error;
    }
  }

  /** No epoch has two owners, and none writes after a later one has. */
  expectOneWriter(session: SimSession): void {
    const { process, options } = session;
    const { claim } = options;
    if (!claim) throw new Violation('one owner', `${process.name} wrote without claiming the source`);
    const key = `epoch ${claim.epoch} of volume ${claim.volumeId}`;
    const claimant = this.claimants.get(key) ?? process;
    if (claimant !== process)
      throw new Violation('one owner', `${claimant.name} and ${process.name} both wrote in ${key}`);
    this.claimants.set(key, process);
    const last = this.lastWriter?.options.claim;
    if (last?.volumeId === claim.volumeId && last.epoch > claim.epoch) {
      const later = `${this.lastWriter!.process.name} had written in epoch ${last.epoch}`;
      throw new Violation('one owner', `${process.name} wrote in epoch ${claim.epoch}, after ${later}`);
    }
    this.lastWriter = session;
  }

  /** What a replicator writes back must be on its own medium, and on that of `copies` peers. */
  expectDurable(
    offset: number,
    data: Buffer,
    sender: SimProcess,
    peers: readonly Machine[],
    copies: number,
  ): void {
    const block = data.subarray(0, PAGE_BYTES);
    const isLocal = sender.machine.disk.holdsDurably(block);
    const found = peers.filter(({ disk }) => disk.holdsDurably(block)).length;
    if (isLocal && found >= copies) return;
    const where = isLocal ? `on ${found} of ${copies} replicas` : 'nowhere in its cache';
    throw new Violation(
      'ahead of the circle',
      `${sender.name} wrote back block ${offset / PAGE_BYTES}, which is durable ${where}`,
    );
  }

  private writers(image: Image): number[] {
    image.read(0, this.scratch);
    return writersOf(this.scratch, 0);
  }
}

/** Leaves gaps in the array, which the history passes over. */
function without(writers: number[], blocks: Iterable<number>): number[] {
  const perBlock = PAGE_BYTES / SECTOR_BYTES;
  for (const block of blocks) for (let at = 0; at < perBlock; at++) delete writers[block * perBlock + at];
  return writers;
}
