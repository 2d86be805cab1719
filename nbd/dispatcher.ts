import { performance } from 'node:perf_hooks';
import { allData, type BlockDevice, DONE, type Extent, type WriteOptions } from '../src/block-device.js';
import { toError } from '../src/errors.js';
import type { Wire } from '../src/net/wire.js';
import { KIB } from '../src/util/units.js';
import { REQUEST_COST_BYTES } from './allowance.js';
import { Command, CommandFlag, DATA_CHUNK_BYTES, SIMPLE_BYTES } from './protocol.js';
import {
  ERROR_CHUNK_BYTES,
  extentsChunkBytes,
  putDataChunk,
  putErrorChunk,
  putExtents,
  putSimple,
  ReplyRun,
  type ReplyQueue,
} from './replies.js';
import type { Request } from './request.js';

const MAX_EXTENTS = 2048;
const LARGE_REPLY_BYTES = 128 * KIB;
/** A sample costs as much as a hit. It is a prime, so that a periodic load is sampled evenly. */
const SAMPLE_EVERY = 67;
const FUA: WriteOptions = { fua: true };

export interface DispatcherHooks {
  /** Reports a device's failure, and returns its errno. */
  failed(error: unknown): number;
  /** Replies have become ready outside a sweep. `isBatch` if they are worth a write of their own. */
  answered(isBatch: boolean): void;
  sampled?(command: number, latencyMs: number): void;
}

/** What a request is charged until its reply has left. */
export function costOf({ command, lengthBytes }: Request): number {
  if (command === Command.BLOCK_STATUS) return REQUEST_COST_BYTES + extentsChunkBytes(MAX_EXTENTS);
  return REQUEST_COST_BYTES + (command <= Command.WRITE ? lengthBytes : 0);
}

/**
 * Turns requests into device calls and replies. Neighbours in a sweep that get the same promise from the
 * device form a run: they share one continuation and one stretch of output.
 */
export class Dispatcher {
  /** Runs that the device has yet to answer. */
  runningCount = 0;
  private run: ReplyRun | undefined;
  private runPromise = DONE;
  private untilSample = 1;

  constructor(
    private readonly device: BlockDevice,
    private readonly structured: boolean,
    private readonly wire: Wire,
    private readonly replies: ReplyQueue,
    private readonly hooks: DispatcherHooks,
  ) {}

  refuse(request: Request, errno: number, costBytes: number): void {
    const hasData = request.command === Command.READ || request.command === Command.BLOCK_STATUS;
    const asChunk = hasData && this.structured;
    const start = this.replies.reserve(asChunk ? ERROR_CHUNK_BYTES : SIMPLE_BYTES);
    const end = (asChunk ? putErrorChunk : putSimple)(this.replies.slab!.bytes, start, request, errno);
    this.join(DONE, start, end, costBytes);
  }

  /** The data goes straight behind the reply's header. `likelyCount` more reads may follow in this sweep. */
  read(request: Request, costBytes: number, likelyCount: number): void {
    const { offset, lengthBytes } = request;
    const start = this.replies.reserve(
      (this.structured ? DATA_CHUNK_BYTES : SIMPLE_BYTES) + lengthBytes,
      likelyCount,
    );
    const slab = this.replies.slab!;
    const at = this.structured
      ? putDataChunk(slab.bytes, start, request, offset, lengthBytes, true)
      : putSimple(slab.bytes, start, request, 0);
    const done = this.call(request, slab.bytes.subarray(at, at + lengthBytes));
    if (done === DONE) this.join(done, start, at + lengthBytes, costBytes);
    else this.follow(done, new ReplyRun(slab, start, at + lengthBytes, costBytes), true);
  }

  /** A request whose reply has no data. A payload lies in the wire's buffer. */
  change(request: Request, costBytes: number, payload?: Buffer): void {
    const start = this.replies.reserve(SIMPLE_BYTES);
    const end = putSimple(this.replies.slab!.bytes, start, request, 0);
    const done = this.call(request, payload);
    const run = this.join(done, start, end, costBytes);
    if (payload && done !== DONE) run.pin ??= this.wire.pin();
  }

  blockStatus(request: Request, costBytes: number): void {
    const { offset, lengthBytes, cookieHigh, cookieLow } = request;
    const maxCount = request.has(CommandFlag.REQ_ONE) ? 1 : MAX_EXTENTS;
    const start = this.replies.reserve(extentsChunkBytes(maxCount));
    const run = new ReplyRun(this.replies.slab!, start, start, costBytes);
    // A failure finds its cookie here.
    putSimple(run.slab.bytes, start, request, 0);
    const done = this.extents(offset, lengthBytes).then((extents) => {
      run.end = putExtents(run.slab.bytes, start, { cookieHigh, cookieLow }, extents.slice(0, maxCount));
    });
    this.follow(done, run, true);
  }

  endSweep(): void {
    if (!this.run) return;
    if (this.runPromise === DONE) this.replies.add(this.run);
    else this.follow(this.runPromise, this.run, false);
    this.run = undefined;
  }

  private async extents(offset: number, lengthBytes: number): Promise<Extent[]> {
    const extents = (await this.device.extents?.(offset, lengthBytes)) ?? [];
    return extents.length > 0 ? extents : allData(lengthBytes);
  }

  private join(done: Promise<void>, start: number, end: number, costBytes: number): ReplyRun {
    const { run } = this;
    if (run && done === this.runPromise && run.end === start && run.slab === this.replies.slab) {
      run.end = end;
      run.costBytes += costBytes;
      return run;
    }
    this.endSweep();
    this.runPromise = done;
    return (this.run = new ReplyRun(this.replies.slab!, start, end, costBytes));
  }

  private follow(done: Promise<void>, run: ReplyRun, hasData: boolean): void {
    const isBatch = run.end - run.start > (hasData ? LARGE_REPLY_BYTES : SIMPLE_BYTES);
    const finish = (): void => {
      this.runningCount--;
      run.pin?.release();
      this.replies.add(run);
      this.hooks.answered(isBatch);
    };
    this.runningCount++;
    done.then(finish, (error: unknown) => {
      const errno = this.hooks.failed(error);
      if (hasData) run.failOne(errno, this.structured);
      else run.failAll(errno);
      finish();
    });
  }

  private call(request: Request, data: Buffer | undefined): Promise<void> {
    try {
      if (!this.hooks.sampled || --this.untilSample > 0) return this.ask(request, data);
      return this.askTimed(request, data);
    } catch (error) {
      return Promise.reject(toError(error));
    }
  }

  private askTimed(request: Request, data: Buffer | undefined): Promise<void> {
    const { command } = request;
    const startMs = performance.now();
    const report = (): void => this.hooks.sampled!(command, performance.now() - startMs);
    this.untilSample = SAMPLE_EVERY;
    const done = this.ask(request, data);
    if (done === DONE) report();
    else done.then(report, report);
    return done;
  }

  private ask(request: Request, data: Buffer | undefined): Promise<void> {
    const { device } = this;
    const { offset, lengthBytes } = request;
    const options = request.has(CommandFlag.FUA) ? FUA : undefined;
    switch (request.command) {
      case Command.READ:
        return device.read(offset, data!);
      case Command.WRITE:
        return device.write(offset, data!, options);
      case Command.FLUSH:
        return device.flush();
      case Command.TRIM:
        return device.trim(offset, lengthBytes, options);
      case Command.WRITE_ZEROES:
        return device.zero(offset, lengthBytes, { ...options, mayPunch: !request.has(CommandFlag.NO_HOLE) });
      default:
        return device.prefetch?.(offset, lengthBytes) ?? DONE;
    }
  }
}
