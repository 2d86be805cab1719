import type { VolumeRecord } from '../../heartbeat/volume-record.js';
import type { Sequence } from '../../src/log/record.js';
import type { Feed } from './sender.js';

/** Who must hold a write: the part of the volume record that acknowledgements depend on. */
export class Quorum {
  constructor(
    readonly feeds: readonly Feed[],
    readonly acks: number,
    readonly unprotected: boolean,
  ) {}

  /** With no replica, and no warning in the record, only the source can hold a write. */
  get needsSource(): boolean {
    return this.feeds.length === 0 && !this.unprotected;
  }

  /** Records up to here are in the logs of `acks` replicas, or of as many as the quorum asks for if that is more. */
  replicated(acks = 0): Sequence {
    if (this.feeds.length === 0) return this.unprotected ? Infinity : 0;
    return this.reached('written', Math.min(Math.max(acks, this.acks), this.feeds.length));
  }

  durable(): Sequence {
    return this.feeds.length === 0 ? Infinity : this.reached('durable', this.acks);
  }

  equals({ feeds, acks, unprotected }: Quorum): boolean {
    const sameFeeds = feeds.length === this.feeds.length && feeds.every((feed) => this.feeds.includes(feed));
    return sameFeeds && acks === this.acks && unprotected === this.unprotected;
  }

  toFields(): Pick<VolumeRecord, 'inSync' | 'acks' | 'unprotected'> {
    return { inSync: this.feeds.map(({ seat }) => seat), acks: this.acks, unprotected: this.unprotected };
  }

  /** The highest value that `count` feeds have reached. */
  private reached(level: 'written' | 'durable', count: number): Sequence {
    let best = 0;
    for (const feed of this.feeds) {
      let atLeast = 0;
      for (const other of this.feeds) if (other[level] >= feed[level]) atLeast++;
      if (atLeast >= count && feed[level] > best) best = feed[level];
    }
    return best;
  }
}
