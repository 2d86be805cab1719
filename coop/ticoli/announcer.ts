import { type Clock, sleep } from '../../src/host/clock.js';
import type { BlockMap } from '../../src/read-cache/block-map.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import type { HashRing } from '../mesh/ring.js';
import { ANNOUNCE, directoryOf, MAX_ANNOUNCED_CHUNKS, type Verdict, WITHDRAW } from './protocol.js';

/** For each directory. What is dropped beyond this costs a hint. */
const MAX_QUEUED_CHUNKS = 2 ** 16;
const SLOTS_PER_STEP = 4096;

/** An evicted chunk that may have been the last copy. */
export interface Eviction {
  readonly wantsVictim: boolean;
  /** Called once: with where to send it if it was, and with nothing otherwise. */
  decide(verdict?: Verdict): void;
}

type News = 'gained' | 'lost' | Eviction;

/** Keeps the directories told of what this host holds, in batches, while they move between hosts. */
export class Announcer {
  private readonly queues = new Map<Peer, { news: Map<number, News>; sent: Promise<void> }>();
  /** The ring that news goes by. While chunks move to it, some are still listed by the former one. */
  private ring: HashRing<Peer>;
  private formerRing: HashRing<Peer> | undefined;
  private isMoving = false;
  private isStopped = false;

  constructor(
    private readonly mesh: Mesh,
    private readonly clock: Clock,
    private readonly map: BlockMap,
    private readonly image: string,
  ) {
    this.ring = mesh.ring;
    mesh.onChange.add(this.ringChanged);
    void this.move();
  }

  report(chunk: number, news: News): void {
    const directory = directoryOf(this.ring, chunk);
    this.queue(directory, chunk, news);
    const former = this.formerRing && directoryOf(this.formerRing, chunk);
    if (former && former !== directory) this.queue(former, chunk, 'lost');
  }

  stop(): void {
    this.isStopped = true;
    this.mesh.onChange.delete(this.ringChanged);
    for (const peer of [this.mesh.self, ...this.mesh.peers]) void peer.tell(WITHDRAW, { image: this.image });
  }

  private readonly ringChanged = (): void => {
    if (this.isMoving || this.ring === this.mesh.ring) return;
    [this.formerRing, this.ring] = [this.ring, this.mesh.ring];
    void this.move();
  };

  /** A peer that has reconnected is a new `Peer`, so it is told everything again. */
  private async move(): Promise<void> {
    const { map, formerRing, ring } = this;
    this.isMoving = true;
    for (let slot = 0; slot < map.index.reach && !this.isStopped; slot++) {
      const chunk = map.index.chunkAt(slot);
      const hasMoved = (): boolean =>
        !formerRing || directoryOf(formerRing, chunk) !== directoryOf(ring, chunk);
      if (map.findWhole(chunk) === slot && hasMoved()) this.report(chunk, 'gained');
      if ((slot + 1) % SLOTS_PER_STEP > 0) continue;
      await Promise.all([sleep(this.clock, 0), ...[...this.queues.values()].map(({ sent }) => sent)]);
    }
    this.formerRing = undefined;
    this.isMoving = false;
    if (!this.isStopped) this.ringChanged();
  }

  private queue(directory: Peer, chunk: number, news: News): void {
    let queue = this.queues.get(directory);
    if (!queue) {
      const fresh = new Map<number, News>();
      this.queues.set(directory, (queue = { news: fresh, sent: this.send(directory, fresh) }));
    }
    const older = queue.news.get(chunk);
    if (typeof older === 'object') older.decide();
    if (older || queue.news.size < MAX_QUEUED_CHUNKS) queue.news.set(chunk, news);
    else if (typeof news === 'object') news.decide();
  }

  /** One call at a time keeps the news in order. */
  private async send(directory: Peer, queue: Map<number, News>): Promise<void> {
    await sleep(this.clock, 0);
    while (queue.size > 0) {
      const batch = { gained: [] as number[], lost: [] as number[] };
      const evictions = new Map<number, Eviction>();
      let room = MAX_ANNOUNCED_CHUNKS;
      for (const [chunk, news] of queue) {
        if (room-- === 0) break;
        queue.delete(chunk);
        if (typeof news === 'object') evictions.set(chunk, news);
        else batch[news].push(chunk);
      }
      const wantsVictims = [...evictions.values()].some(({ wantsVictim }) => wantsVictim);
      const request = { ...batch, image: this.image, evicted: [...evictions.keys()], wantsVictims };
      const lastCopies = this.isStopped ? undefined : await directory.tell(ANNOUNCE, request);
      const verdicts = new Map(lastCopies?.map((verdict) => [verdict.chunk, verdict]));
      for (const [chunk, eviction] of evictions) eviction.decide(verdicts.get(chunk));
    }
    this.queues.delete(directory);
  }
}
