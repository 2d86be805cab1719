import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { BLOCK_BYTES } from '../../block-device.js';
import { allFinished } from '../../util/in-parallel.js';
import { MIB } from '../../util/units.js';
import { MAX_WAIT_MS, RETRY_MS } from './descriptors.js';
import type { Arena, Engine, Operation } from './engine.js';
import type { Handle } from './handle.js';

const MAX_PIECE_BYTES = MIB;

/**
 * Reads, or writes, in the order asked and in the background. The kernel sees only the lane's own arena, which is
 * aligned for direct I/O. Callers bound how many wait.
 */
export class Lane {
  /** For each block of the arena, 1 while it is taken. */
  private readonly taken: Uint8Array;
  private first: Transfer | undefined;
  private last: Transfer | undefined;
  private running = 0;
  private startedBlocks = 0;

  constructor(
    readonly kind: 'read' | 'write',
    readonly engine: Engine,
    readonly arena: Arena,
  ) {
    this.taken = new Uint8Array(arena.bytes.length / BLOCK_BYTES);
  }

  /** A read gives zeros past the end of the file. */
  transfer(handle: Handle, position: number, data: Buffer): Promise<void> {
    if (data.length > MAX_PIECE_BYTES) {
      const pieces: Promise<void>[] = [];
      for (let at = 0; at < data.length; at += MAX_PIECE_BYTES)
        pieces.push(this.transfer(handle, position + at, data.subarray(at, at + MAX_PIECE_BYTES)));
      return allFinished(pieces);
    }
    const descriptor = handle.ifAvailable();
    if (descriptor !== undefined) return this.enqueue(handle, descriptor, position, data);
    return handle.use((late) => this.enqueue(handle, late, position, data));
  }

  /** The blocks that it has started on since this was last asked. */
  takeLoad(): number {
    const { startedBlocks } = this;
    this.startedBlocks = 0;
    return startedBlocks;
  }

  ended({ firstBlock, blocks, handle }: Transfer): void {
    for (let block = firstBlock; block < firstBlock + blocks; block++) this.taken[block] = 0;
    this.running--;
    handle.release();
    this.startWaiting();
  }

  private enqueue(handle: Handle, descriptor: number, position: number, data: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      const transfer = new Transfer(this, handle, descriptor, position, data, resolve, reject);
      handle.retain();
      if (this.first) this.last!.next = transfer;
      else this.first = transfer;
      this.last = transfer;
      this.startWaiting();
    });
  }

  private startWaiting(): void {
    for (let transfer; (transfer = this.first) && this.running < this.engine.depths[this.kind];) {
      const block = this.take(transfer.blocks);
      if (block < 0) return;
      this.first = transfer.next;
      if (!this.first) this.last = undefined;
      this.running++;
      this.startedBlocks += transfer.blocks;
      transfer.begin(block);
    }
  }

  /** The lowest that fit, so that a light load touches little memory. */
  private take(blocks: number): number {
    const { taken } = this;
    for (let block = 0, free = 0; block < taken.length; block++) {
      free = taken[block] === 0 ? free + 1 : 0;
      if (free < blocks) continue;
      for (let at = block; at > block - blocks; at--) taken[at] = 1;
      return block + 1 - blocks;
    }
    return -1;
  }
}

class Transfer implements Operation {
  readonly kind: 'read' | 'write';
  readonly arena: Arena;
  readonly blocks: number;
  firstBlock = 0;
  next: Transfer | undefined;
  /** These three describe what is left. */
  arenaOffset = 0;
  lengthBytes: number;
  private waitedMs = 0;

  constructor(
    private readonly lane: Lane,
    readonly handle: Handle,
    readonly descriptor: number,
    public position: number,
    private readonly data: Buffer,
    private readonly resolve: () => void,
    private readonly reject: (error: Error) => void,
  ) {
    this.kind = lane.kind;
    this.arena = lane.arena;
    this.lengthBytes = data.length;
    this.blocks = Math.max(1, Math.ceil(data.length / BLOCK_BYTES));
  }

  begin(firstBlock: number): void {
    this.firstBlock = firstBlock;
    this.arenaOffset = firstBlock * BLOCK_BYTES;
    if (this.kind === 'write') this.arena.bytes.set(this.data, this.arenaOffset);
    this.lane.engine.start(this);
  }

  finished(result: number): void {
    if (result < 0) return this.failed(result);
    this.position += result;
    this.arenaOffset += result;
    this.lengthBytes -= result;
    // A short transfer hides its error, and the rest brings it out. A direct one ends inside a block only with the file.
    const isAtEnd = result === 0 || (this.handle.isDirect && result % BLOCK_BYTES !== 0);
    if (this.lengthBytes > 0 && !isAtEnd) return this.lane.engine.start(this);
    if (this.kind === 'read') {
      const { data, arena } = this;
      const gotBytes = data.length - this.lengthBytes;
      arena.bytes.copy(data, 0, this.arenaOffset - gotBytes, this.arenaOffset);
      if (this.lengthBytes > 0) data.fill(0, gotBytes);
    } else if (this.lengthBytes > 0) return this.failed(-constants.errno.ENOSPC);
    this.lane.ended(this);
    this.resolve();
  }

  private failed(errno: number): void {
    const { EINTR, ENOMEM } = constants.errno;
    if ((errno === -EINTR || errno === -ENOMEM) && (this.waitedMs += RETRY_MS) < MAX_WAIT_MS)
      return void setTimeout(() => this.lane.engine.start(this), RETRY_MS);
    const [code, text] = getSystemErrorMap().get(errno) ?? ['EIO', `error ${-errno}`];
    this.lane.ended(this);
    this.reject(
      Object.assign(new Error(`${code}: ${text}, ${this.kind}`), { code, errno, syscall: this.kind }),
    );
  }
}
