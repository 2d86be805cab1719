// On a shared volume a loss is never everybody's. A write that was not flushed may be lost only if
//
//   it was lazy        its sharer lost its session, or its journal, before the owner had the write
//   it was at risk     the owner was lost as ../promises.ts allows, and no sharer is left that retains the write
import { History, type Write } from '../history.js';
import type { ShareDaemon } from './daemon.js';

export class SharedHistory extends History {
  /** Whose client makes the next write. */
  author: ShareDaemon | undefined;
  private readonly authors = new Map<Write, ShareDaemon | undefined>();
  private readonly atRisk = new Set<Write>();
  private readonly mayBeLost = new Set<Write>();
  private readonly givenUp = new Set<Write>();

  override begin(kind: Write['kind'], firstSector: number, sectors: number): Write {
    const write = super.begin(kind, firstSector, sectors);
    this.authors.set(write, this.author);
    this.author = undefined;
    return write;
  }

  override acknowledge(write: Write, fua: boolean): void {
    super.acknowledge(write, fua);
    if (this.mayBeLost.has(write)) this.doubt(write);
  }

  override read(who: string, startedAt: number, firstSector: number, writers: readonly number[]): void {
    super.read(who, startedAt, firstSector, writers);
    // A sharer with a lease from the former owner may still show it.
    for (const write of this.mayBeLost) this.doubt(write);
  }

  /** Requests that are under way go on, for their hosts live. */
  override handOver(fragileBefore: number, evenFlushed = false): void {
    for (const [write, author] of this.authors) {
      if (evenFlushed) this.givenUp.add(write);
      else if (write.startedAt >= fragileBefore) continue;
      if (evenFlushed || !author || write.startedAt < author.retainsFrom) this.doubt(write);
      else this.atRisk.add(write);
    }
  }

  /** A sharer has let go of what it was told is durable, which may be more than its clients flushed. */
  override doubtLastFlush(): void {
    super.doubtLastFlush();
    for (const write of this.authors.keys())
      if (write.versions.every(({ flushedAt }) => flushedAt === Infinity)) this.doubt(write);
  }

  /** The daemon will never repeat its writes so far. Those that began before `lazyBefore` may have gone nowhere. */
  forget(daemon: ShareDaemon, lazyBefore = 0): void {
    daemon.retainsFrom = this.tick();
    for (const [write, author] of this.authors)
      if (author === daemon && (this.atRisk.has(write) || write.startedAt < lazyBefore)) this.doubt(write);
  }

  private doubt(write: Write): void {
    this.mayBeLost.add(write);
    for (const version of write.versions) {
      if (this.givenUp.has(write)) version.flushedAt = Infinity;
      version.certain = version.flushedAt < Infinity;
      version.currentFrom = version.certain ? version.flushedCurrentFrom : write.startedAt;
    }
  }
}
