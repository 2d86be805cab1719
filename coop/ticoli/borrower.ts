import type { Host } from '../../src/host/host.js';
import type { Origin, PeerReadCounts } from '../../src/read-cache/clean-reader.js';
import { blocksOf, CHUNK_BLOCKS, CHUNK_BYTES, forEachRun } from '../../src/util/chunks.js';
import { allFinished } from '../../src/util/in-parallel.js';
import { deferred } from '../../src/util/waiters.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import { Recent } from '../mesh/recent.js';
import { checksumOf, directoryOf, LOOK_UP, READ, REGION_CHUNKS } from './protocol.js';

/** A peer takes a tenth of a second to say that a chunk is still coming, so this is about two seconds. */
const MAX_ROUNDS = 20;
/** Two of these are 32 MiB. */
const FETCHED_GENERATION = { entries: 512, ms: 5000 };
const BORROWED_GENERATION = { entries: 4096, ms: 5000 };

export interface ImageParts {
  readonly host: Host;
  readonly mesh: Mesh;
  readonly origin: Origin;
  readonly key: string;
  readonly counts: PeerReadCounts;
  /** For an image that is written: whether the cache is current. Nothing else is lent then, or adopted. */
  readonly isCurrent?: () => boolean;
}

/** Consecutive chunks of one region, and the buffer that they go to. */
interface Span {
  readonly first: number;
  readonly target: Buffer;
}

/** Fetches whole chunks: it asks the directory, then up to four peers, then the source. */
export class Borrower {
  /** Chunks that the directory may have sent others here for, until it is known whether they come. */
  readonly coming = new Map<number, Promise<void>>();
  /** Those that came from the source. Read-ahead and long streams are in no cache, but can be shared. */
  readonly fetched: Recent<Buffer>;
  readonly borrowed: Recent<true>;
  private readonly distrusted = new WeakSet<Peer>();
  /** False leaves `coming` and `fetched` empty, for no write would invalidate them. */
  private readonly isImmutable: boolean;

  constructor(private readonly parts: ImageParts) {
    this.isImmutable = parts.isCurrent === undefined;
    this.fetched = new Recent(parts.host.clock, FETCHED_GENERATION);
    this.borrowed = new Recent(parts.host.clock, BORROWED_GENERATION);
  }

  read(first: number, target: Buffer): Promise<void> {
    const end = first + target.length / CHUNK_BYTES;
    const reads = [];
    for (let at = first, stop; at < end; at = stop) {
      stop = Math.min(end, (Math.floor(at / REGION_CHUNKS) + 1) * REGION_CHUNKS);
      reads.push(this.readSpan({ first: at, target: chunksOf({ first, target }, at, stop - at) }));
    }
    return allFinished(reads);
  }

  private async readSpan(span: Span): Promise<void> {
    const { mesh, key: image } = this.parts;
    const chunks = Array.from({ length: span.target.length / CHUNK_BYTES }, (_, at) => span.first + at);
    // Set before the look-up: a peer can hear of this host's claim sooner than this host does.
    const { promise: settled, resolve: settle } = deferred();
    const unmark = (chunk: number): unknown =>
      this.coming.get(chunk) === settled && this.coming.delete(chunk);
    for (const chunk of chunks)
      if (this.isImmutable && !this.coming.has(chunk)) this.coming.set(chunk, settled);

    const answer = await directoryOf(mesh.ring, span.first).ask(LOOK_UP, { image, chunks });
    const elsewhere = new Map<number, string[]>();
    chunks.forEach((chunk, at) => answer?.reply[at]?.length && elsewhere.set(chunk, answer.reply[at]));
    // A host only ever makes others wait for the source, so no two can wait for each other.
    for (const chunk of elsewhere.keys()) unmark(chunk);
    const own = this.fromSource(span, (chunk) => !elsewhere.has(chunk)).finally(() => {
      chunks.forEach(unmark);
      settle();
    });
    const rest = this.fromPeers(span, new Map(elsewhere)).then((left) =>
      this.fromSource(span, (chunk) => left.has(chunk)),
    );
    await allFinished([own, rest]);
  }

  private fromSource(span: Span, wanted: (chunk: number) => boolean): Promise<void> {
    const reads: Promise<void>[] = [];
    const read = async (first: number, count: number): Promise<void> => {
      this.parts.counts.sourceBytes += count * CHUNK_BYTES;
      await this.parts.origin.read(first * CHUNK_BLOCKS, chunksOf(span, first, count));
      for (let chunk = first; this.isImmutable && chunk < first + count; chunk++) {
        this.fetched.set(chunk, Buffer.from(chunksOf(span, chunk, 1)));
      }
    };
    const end = span.first + span.target.length / CHUNK_BYTES;
    forEachRun(span.first, end, wanted, (first, count) => reads.push(read(first, count)));
    return allFinished(reads);
  }

  /** Takes each chunk that it gets out of `missing`, which names the hosts to try, and returns that. */
  private async fromPeers(span: Span, missing: Map<number, string[]>): Promise<Map<number, string[]>> {
    for (let rounds = 0; rounds < MAX_ROUNDS; rounds++) {
      const round = new Map<Peer, number[]>();
      for (const [chunk, holders] of missing) {
        const peer = this.nextHolder(holders);
        if (peer) round.set(peer, [...(round.get(peer) ?? []), chunk]);
      }
      if (round.size === 0) break;
      await Promise.all([...round].map(([peer, chunks]) => this.fromPeer(span, peer, chunks, missing)));
    }
    return missing;
  }

  private nextHolder(holders: string[]): Peer | undefined {
    for (let id; (id = holders.shift());) {
      const peer = this.parts.mesh.peer(id);
      if (peer && !this.distrusted.has(peer)) return peer;
    }
    return undefined;
  }

  private async fromPeer(
    span: Span,
    peer: Peer,
    chunks: number[],
    missing: Map<number, string[]>,
  ): Promise<void> {
    const { key: image, counts } = this.parts;
    const answer = await peer.ask(READ, { image, chunks }, { replyBytes: chunks.length * CHUNK_BYTES });
    if (!answer) return;
    let offset = 0;
    chunks.forEach((chunk, at) => {
      const outcome = answer.reply[at];
      if (outcome === 'coming') missing.get(chunk)?.unshift(peer.id);
      if (typeof outcome !== 'number') return;
      const data = answer.body.subarray(offset, (offset += CHUNK_BYTES));
      if (data.length < CHUNK_BYTES || checksumOf(image, chunk, data) !== outcome) return this.distrust(peer);
      data.copy(chunksOf(span, chunk, 1));
      missing.delete(chunk);
      this.borrowed.set(chunk, true);
      counts.peerHitBytes += CHUNK_BYTES;
    });
  }

  private distrust(peer: Peer): void {
    this.parts.counts.peerBadChunks++;
    if (this.distrusted.has(peer)) return;
    this.distrusted.add(peer);
    this.parts.host.logger.warn(
      'A peer sent a chunk that fails its checksum. It is not read from until it reconnects.',
    );
  }
}

function chunksOf(span: Span, chunk: number, count: number): Buffer {
  return blocksOf(span.target, (chunk - span.first) * CHUNK_BLOCKS, count * CHUNK_BLOCKS);
}
