import { ignoring } from '../../src/errors.js';
import { type Clock, within } from '../../src/host/clock.js';
import { WithBody } from '../../src/net/rpc.js';
import type { ChunkStore } from '../../src/read-cache/chunk-store.js';
import { CHUNK_BLOCKS, CHUNK_BYTES } from '../../src/util/chunks.js';
import { Announcer } from './announcer.js';
import { Borrower, type ImageParts } from './borrower.js';
import { ADOPT, checksumOf, type Outcomes, type Verdict } from './protocol.js';
import { type Forward, Sharing } from './sharing.js';

/** A read is answered within two of these, which is before the caller gives up. */
const STEP_MS = 100;
/** While a read of the cache device takes longer than this, peers are told that nothing is here. */
const MAX_COPY_MS = 500;
/** 64 MiB. */
const MAX_LENT_CHUNKS = 2048;
/** 8 MiB. */
const MAX_FORWARDING_CHUNKS = 256;

/** One host's part in sharing one image: it lends chunks, announces them, and passes last copies on. */
export class SharedImage {
  readonly borrower: Borrower;
  private readonly announcer: Announcer;
  private readonly sharing: Sharing;
  private lentChunks = 0;
  /** When each read of the cache device that is under way began, the oldest first. */
  private readonly copying = new Set<{ readonly sinceMs: number }>();
  private forwardingChunks = 0;

  constructor(
    readonly parts: ImageParts,
    private readonly store: ChunkStore,
  ) {
    this.borrower = new Borrower(parts);
    this.announcer = new Announcer(parts.mesh, parts.host.clock, store.map, parts.key);
    this.sharing = new Sharing(store.map, {
      gained: (chunk) => {
        if (this.borrower.borrowed.delete(chunk)) this.sharing.borrowed(chunk);
        this.announcer.report(chunk, 'gained');
      },
      lost: (chunk) => this.announcer.report(chunk, 'lost'),
      evicted: (slot, forward, wantsVictim) => this.evicted(slot, forward, wantsVictim),
    });
  }

  async lend(chunks: readonly number[]): Promise<WithBody<Outcomes>> {
    const { host, key, counts, isCurrent } = this.parts;
    if (isCurrent?.() === false)
      return new WithBody(
        chunks.map(() => 'absent'),
        [],
      );
    const { coming, fetched } = this.borrower;
    const awaited = new Set(chunks.flatMap((chunk) => coming.get(chunk) ?? []));
    if (awaited.size > 0) await orNothing(host.clock, Promise.all(awaited));
    const copies = await orNothing(host.clock, this.copy(chunks));
    const body: Buffer[] = [];
    const outcomes = chunks.map((chunk, at): Outcomes[number] => {
      const data = copies?.[at] ?? fetched.get(chunk);
      if (!data) return coming.has(chunk) || !copies ? 'coming' : 'absent';
      body.push(data);
      return checksumOf(key, chunk, data);
    });
    counts.peerServedBytes += body.length * CHUNK_BYTES;
    return new WithBody(outcomes, body);
  }

  adopt(forward: Forward, checksum: number, data: Buffer): void {
    const { origin, key, counts, isCurrent } = this.parts;
    const { chunk } = forward;
    if (data.length !== CHUNK_BYTES || checksumOf(key, chunk, data) !== checksum) {
      return void counts.peerBadChunks++;
    }
    if (isCurrent || (chunk + 1) * CHUNK_BYTES > origin.sizeBytes) return;
    if (this.sharing.adopt(forward, () => void this.store.put(chunk * CHUNK_BLOCKS, data)))
      counts.adoptedChunks++;
  }

  leave(): void {
    this.store.map.watch(undefined);
    this.announcer.stop();
  }

  private async copy(chunks: readonly number[]): Promise<(Buffer | undefined)[]> {
    const copy = { sinceMs: this.parts.host.clock.nowMs() };
    const [oldest = copy] = this.copying;
    if (copy.sinceMs - oldest.sinceMs > MAX_COPY_MS || this.lentChunks >= MAX_LENT_CHUNKS) return [];
    this.copying.add(copy);
    this.lentChunks += chunks.length;
    const copies = await Promise.all(
      chunks.map(async (chunk) => {
        const slot = this.sharing.serve(chunk);
        return slot < 0 ? undefined : (this.borrower.fetched.get(chunk) ?? this.store.copyChunk(slot));
      }),
    );
    this.lentChunks -= chunks.length;
    this.copying.delete(copy);
    return copies;
  }

  private evicted(slot: number, forward: Forward, wantsVictim: boolean): void {
    if (this.forwardingChunks >= MAX_FORWARDING_CHUNKS) return this.announcer.report(forward.chunk, 'lost');
    this.forwardingChunks++;
    // Read now, while its blocks rest: the directory's answer may come after they have been reused.
    const copying = this.store.copyChunk(slot);
    this.announcer.report(forward.chunk, {
      wantsVictim,
      decide: (verdict) =>
        void copying
          .then((data) => data && verdict && this.forward(forward, data, verdict))
          .finally(() => this.forwardingChunks--),
    });
  }

  private async forward(forward: Forward, data: Buffer, { victim }: Verdict): Promise<void> {
    const { host, mesh, key, counts } = this.parts;
    const { peers } = mesh;
    const peer = victim ? mesh.peer(victim.holder) : peers[Math.floor(host.random.fraction() * peers.length)];
    const checksum = checksumOf(key, forward.chunk, data);
    const request = { ...forward, image: key, checksum, victim: victim?.chunk };
    if (await peer?.ask(ADOPT, request, { body: data })) counts.forwardedChunks++;
  }
}

function orNothing<T>(clock: Clock, work: Promise<T>): Promise<T | undefined> {
  return within(clock, STEP_MS, work).catch(ignoring('TIMEOUT'));
}
