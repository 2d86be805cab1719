import type { VolumeRecord } from '../../heartbeat/volume-record.js';
import type { Sequence } from '../../src/log/record.js';
import type { Sender } from './sender.js';

/** Who must hold a write: the part of the volume record that acknowledgements depend on. */
export class Quorum {
  constructor(
    readonly senders: readonly Sender[],
    readonly acks: number,
    readonly unprotected: boolean,
  ) {}

  /** With no replica, and no warning in the record, only the source can hold a write. */
  get needsSource(): boolean {
    return this.senders.length === 0 && !this.unprotected;
  }

  /** Records up to here are in the logs of `acks` replicas, or of as many as the quorum asks for if that is more. */
  replicated(acks = 0): Sequence {
    if (this.senders.length === 0) return this.unprotected ? Infinity : 0;
    return this.reached('written', Math.min(Math.max(acks, this.acks), this.senders.length));
  }

  durable(): Sequence {
    return this.senders.length === 0 ? Infinity : this.reached('durable', this.acks);
  }

  equals({ senders, acks, unprotected }: Quorum): boolean {
    const sameSenders =
      senders.length === this.senders.length && senders.every((sender) => this.senders.includes(sender));
    return sameSenders && acks === this.acks && unprotected === this.unprotected;
  }

  toFields(): Pick<VolumeRecord, 'inSync' | 'acks' | 'unprotected'> {
    return { inSync: this.senders.map(({ node }) => node), acks: this.acks, unprotected: this.unprotected };
  }

  /** The highest value that `count` senders have reached. */
  private reached(level: 'written' | 'durable', count: number): Sequence {
    let best = 0;
    for (const sender of this.senders) {
      let atLeast = 0;
      for (const other of this.senders) if (other[level] >= sender[level]) atLeast++;
      if (atLeast >= count && sender[level] > best) best = sender[level];
    }
    return best;
  }
}
