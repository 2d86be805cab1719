import { GARBAGE, ZEROS } from './pattern.js';
import { Violation } from './violation.js';

// Each sector is a register, and times are ticks of one counter. A version is out of date once another one is
// known to have been current after it took effect. That is Gibbons and Korach's test for linearizability,
// run as the answers come in. Where the promises allow a loss, what was known of the versions at risk is forgotten.

export interface Write {
  readonly id: number;
  readonly kind: 'write' | 'zero' | 'trim';
  readonly firstSector: number;
  readonly sectors: number;
  readonly startedAt: number;
  /** When it was acknowledged, failed, or was cut off. It may overwrite no write that starts later. */
  endedAt: number;
  acknowledged: boolean;
  readonly versions: Version[];
}

interface Version {
  readonly write: Write;
  /** It is known to have taken effect. */
  certain: boolean;
  /** If it takes effect at all, it has by then. */
  appliedBy: number;
  /** It was current at some time from then on. */
  currentFrom: number;
  /** When a FLUSH or FUA that covers it returned, and `currentFrom` as that vouches for it. */
  flushedAt: number;
  flushedCurrentFrom: number;
}

export function describeWrite(write: Write): string {
  return `${write.kind} w${write.id}`;
}

/** What clients have been told, and so what a read or the source may hold. */
export class History {
  readonly writes: Write[] = [];
  private readonly sectors: Version[][];
  private ticks = 0;
  private lastHandOver = { at: 0, fragileBefore: 0, evenFlushed: false };

  constructor(sectors: number) {
    this.sectors = Array.from({ length: sectors }, () => []);
  }

  tick(): number {
    return ++this.ticks;
  }

  begin(kind: Write['kind'], firstSector: number, sectors: number): Write {
    const startedAt = this.tick();
    const id = this.writes.length + 1;
    const write: Write = {
      id,
      kind,
      firstSector,
      sectors,
      startedAt,
      endedAt: Infinity,
      acknowledged: false,
      versions: [],
    };
    for (let sector = firstSector; sector < firstSector + sectors; sector++) {
      const version = {
        write,
        certain: false,
        appliedBy: Infinity,
        currentFrom: startedAt,
        flushedAt: Infinity,
        flushedCurrentFrom: startedAt,
      };
      write.versions.push(version);
      this.sectors[sector].push(version);
    }
    this.writes.push(write);
    return write;
  }

  acknowledge(write: Write, fua: boolean): void {
    const now = this.tick();
    const { at, fragileBefore, evenFlushed } = this.lastHandOver;
    // A process that was frozen may pass on an answer that it had earned before the volume changed hands.
    if (write.startedAt < at && (evenFlushed || (!fua && write.startedAt < fragileBefore))) return;
    write.endedAt = Math.min(write.endedAt, now);
    write.acknowledged = true;
    for (const version of write.versions) {
      version.appliedBy = Math.min(version.appliedBy, now);
      if (write.kind === 'trim') continue;
      version.certain = true;
      if (fua) version.flushedAt = Math.min(version.flushedAt, now);
    }
  }

  fail(write: Write): void {
    write.endedAt = Math.min(write.endedAt, this.tick());
  }

  /** A FLUSH that began at `startedAt` has returned. */
  flushed(startedAt: number): void {
    if (startedAt < this.lastHandOver.at) return;
    const now = this.tick();
    for (const write of this.writes) {
      if (write.endedAt > startedAt) continue;
      for (const version of write.versions) {
        if (!version.certain || version.appliedBy > startedAt) continue;
        version.flushedAt = Math.min(version.flushedAt, now);
        if (version.currentFrom < startedAt) version.flushedCurrentFrom = version.currentFrom;
      }
    }
  }

  /**
   * The volume has passed to another process, or to the bare source. Writes that were under way have happened
   * or never will. Unflushed writes that began before `fragileBefore` may be lost.
   */
  handOver(fragileBefore: number, evenFlushed = false): void {
    const now = this.tick();
    this.lastHandOver = { at: now, fragileBefore, evenFlushed };
    for (const write of this.writes) {
      const fragile = evenFlushed || write.startedAt < fragileBefore;
      write.endedAt = Math.min(write.endedAt, now);
      for (const version of write.versions) {
        const failed = !write.acknowledged && version.appliedBy > now;
        version.appliedBy = Math.min(version.appliedBy, now);
        if (!fragile && !failed) continue;
        if (evenFlushed) version.flushedAt = Infinity;
        version.certain = version.flushedAt < Infinity;
        version.currentFrom = version.certain ? version.flushedCurrentFrom : write.startedAt;
      }
    }
  }

  /** Damage to a record that no later flushed one vouches for looks like a torn tail, a documented limit. */
  doubtLastFlush(): void {
    const isFlushed = (write: Write): boolean => write.versions.some(({ flushedAt }) => flushedAt < Infinity);
    const provenBefore = this.writes.findLast(isFlushed)?.startedAt ?? 0;
    for (const { versions } of this.writes)
      for (const version of versions) if (version.flushedAt > provenBefore) version.flushedAt = Infinity;
  }

  /** Checks what a read that began at `startedAt` has returned, and learns from it. */
  read(who: string, startedAt: number, firstSector: number, writers: readonly number[]): void {
    const now = this.tick();
    const overtaken = startedAt < this.lastHandOver.at;
    writers.forEach((writer, index) => {
      const sector = firstSector + index;
      const candidates = this.candidates(who, sector, writer);
      if (overtaken) return;
      const fitting = candidates.filter((version) => !this.successor(sector, version, startedAt));
      if (fitting.length === 0) {
        const newer = this.successor(sector, candidates.at(-1)!, startedAt)!;
        throw this.stale(
          newer.flushedAt < now ? 'flushed write lost' : 'write lost',
          who,
          sector,
          writer,
          newer,
        );
      }
      if (fitting.length > 1) return;
      const [seen] = fitting;
      seen.certain = true;
      seen.appliedBy = Math.min(seen.appliedBy, now);
      seen.currentFrom = Math.max(seen.currentFrom, startedAt);
    });
  }

  /** Checks that each sector holds nothing older than the writes that were acknowledged before `before`. */
  expectAcknowledged(check: string, who: string, writers: readonly number[], before: number): void {
    this.expectNoOlder(check, who, writers, (version) => version.certain && version.write.endedAt < before);
  }

  /** Checks that a crash at some moment could have left these sectors, when `newest` had begun. */
  expectCrashConsistent(who: string, writers: readonly number[], newest: Write): void {
    const check = `not crash-consistent with w${newest.id}`;
    this.expectNoOlder(check, who, writers, (version) => version.flushedAt < newest.startedAt);
  }

  private expectNoOlder(
    check: string,
    who: string,
    writers: readonly number[],
    due: (version: Version) => boolean,
  ): void {
    writers.forEach((writer, sector) => {
      const held = this.candidates(who, sector, writer).at(-1)!;
      const latestEnd = writer === ZEROS ? this.latestZeroEnd(sector) : held.write.endedAt;
      const newer = this.sectors[sector].find(
        (version) => version.write.startedAt > latestEnd && due(version),
      );
      if (newer) throw this.stale(check, who, sector, writer, newer);
    });
  }

  private latestZeroEnd(sector: number): number {
    return Math.max(...this.candidates('', sector, ZEROS).map(({ write }) => write.endedAt));
  }

  private candidates(who: string, sector: number, writer: number): Version[] {
    const candidates = this.sectors[sector].filter(({ write }) =>
      writer === ZEROS ? write.kind !== 'write' : write.id === writer,
    );
    if (candidates.length > 0) return candidates;
    const what = writer === GARBAGE ? 'garbage' : writer === ZEROS ? 'zeros' : `w${writer}`;
    throw new Violation('wrong bytes', `${who} has ${what} in ${place(sector)}, which nobody wrote there`);
  }

  /** A version that had replaced `version` by `at`. */
  private successor(sector: number, version: Version, at: number): Version | undefined {
    const currentFrom = Math.max(at, version.currentFrom);
    return this.sectors[sector].findLast(
      (other) =>
        other !== version &&
        other.certain &&
        other.appliedBy < currentFrom &&
        (version.appliedBy < other.currentFrom || version.write.endedAt < other.write.startedAt),
    );
  }

  private stale(check: string, who: string, sector: number, writer: number, newer: Version): Violation {
    const held = writer === ZEROS ? 'zeros' : `w${writer}`;
    return new Violation(
      check,
      `${who} has ${held} in ${place(sector)}, after ${describeWrite(newer.write)}`,
    );
  }
}

function place(sector: number): string {
  return `block ${sector >> 3} sector ${sector & 7}`;
}
