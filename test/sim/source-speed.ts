import type { Timer } from '../../src/host/clock.js';
import { PAGE_BYTES } from './pages.js';
import type { Request } from './source-session.js';
import type { World } from './world.js';

/** What is left out takes no time. */
export interface Speed {
  /** For each block that is read, written, or zeroed. */
  readonly blockMs?: number;
  /** For a request that does not start where the last one ended. */
  readonly seekMs?: number;
  readonly flushMs?: number;
  /** More for a flush, for each block that it finds in the cache. */
  readonly flushBlockMs?: number;
  /** More for one request, as a story needs it. */
  readonly extraMs?: (request: Request) => number;
}

interface Job {
  readonly request: Request;
  readonly done: () => void;
}

/** A slow source's queue. It works on one request at a time, also on those of sessions that have ended. */
export class SourceQueue {
  private currentSpeed: Speed | undefined;
  private readonly jobs: Job[] = [];
  private timer: Timer | undefined;
  private headAt = 0;

  constructor(
    private readonly world: World,
    private readonly cachedBlocks: () => number,
  ) {}

  get speed(): Speed | undefined {
    return this.currentSpeed;
  }

  /** Undefined is as quick as can be. The request under way starts again. */
  set speed(speed: Speed | undefined) {
    this.currentSpeed = speed;
    this.timer?.cancel();
    this.startNext();
  }

  add(request: Request, done: () => void): void {
    if (!this.speed && this.jobs.length === 0) return done();
    if (this.jobs.push({ request, done }) === 1) this.startNext();
  }

  /** The source has restarted. */
  clear(): void {
    this.timer?.cancel();
    this.jobs.length = 0;
  }

  private startNext(): void {
    const job = this.jobs.at(0);
    if (!job) return;
    this.timer = this.world.scheduler.after(
      this.costMs(job.request) + (this.speed?.extraMs?.(job.request) ?? 0),
      () => {
        this.jobs.shift();
        this.startNext();
        job.done();
      },
    );
  }

  private costMs({ kind, offset, lengthBytes }: Request): number {
    const { blockMs = 0, seekMs = 0, flushMs = 0, flushBlockMs = 0 } = this.speed ?? {};
    if (kind === 'flush') return flushMs + flushBlockMs * this.cachedBlocks();
    if (kind === 'release' || kind === 'trim') return 0;
    const seeks = offset !== this.headAt;
    this.headAt = offset + lengthBytes;
    return (seeks ? seekMs : 0) + blockMs * Math.ceil(lengthBytes / PAGE_BYTES);
  }
}
