// io_uring, as linux/io_uring.h lays it out. Both rings are shared with the kernel, so their ends are atomic.
import fs from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { DONE } from '../../block-device.js';
import { assert } from '../../errors.js';
import { KIB } from '../../util/units.js';
import type { Engine, Operation, OperationKind } from './engine.js';
import { FADV_DONTNEED, type Native, SYNC_RANGE_FLAGS, type Watch } from './native.js';

const SETUP = 425;
const ENTER = 426;
const ENTRIES = 256;
const SQES_OFFSET = 0x10000000;
/** One map for both rings, and Linux 5.6, which has the operations below. */
const NEEDED_FEATURES = 0b1001;
const OPCODES: Record<OperationKind, number> = { read: 22, write: 23, writeOut: 8, forget: 24 };
const FLAGS: Record<OperationKind, number> = {
  read: 0,
  write: 0,
  writeOut: SYNC_RANGE_FLAGS,
  forget: FADV_DONTNEED,
};
const RETRY_MS = 10;
/** The disk starts on so much while the rest of the turn's requests are looked up. */
const EARLY_OPERATIONS = 8;
const EARLY_BYTES = 128 * KIB;
/** Replies leave after so much, so that the client's next requests reach the disk before it runs dry. */
const MAX_REAPED_BYTES = 512 * KIB;

// These count 32-bit words.
const PARAMS = { features: 5, sqTail: 11, sqArray: 16, cqHead: 20, cqTail: 21, cqes: 25, words: 32 };
const SQE = { opcode: 0, descriptor: 1, position: 2, address: 4, length: 6, flags: 7, tag: 8, words: 16 };
const CQE = { tag: 0, result: 2, words: 4 };

/** It submits in batches, and sleeps in the event loop until something completes. */
export class Ring implements Engine {
  readonly depths = { read: 192, write: 32, writeOut: 4 };
  /** By tag. */
  private readonly running = new Array<Operation | undefined>(ENTRIES).fill(undefined);
  private readonly freeTags = Array.from({ length: ENTRIES }, (_, tag) => tag);
  private readonly watch: Watch;
  private tail = 0;
  private unsubmitted = 0;
  private keepsAwake = false;

  private constructor(
    private readonly native: Native,
    private readonly descriptor: number,
    private readonly rings: Int32Array,
    private readonly sqes: Uint32Array,
    /** Places in `rings`. */
    private readonly at: Record<'sqTail' | 'cqHead' | 'cqTail' | 'cqes', number>,
    private readonly fallback: Engine,
  ) {
    this.watch = native.watch(descriptor, () => void setImmediate(this.reap));
    this.watch.unref();
  }

  /** A string says why there is none. `fallback` takes what the kernel has no thread for. */
  static open(native: Native, fallback: Engine): Ring | string {
    const params = new Uint32Array(new ArrayBuffer(4 * PARAMS.words));
    const descriptor = native.call(SETUP, ENTRIES, native.addressOf(params));
    if (descriptor < 0) return `the kernel refuses it with ${getSystemErrorName(descriptor)}`;
    const refuse = (reason: string): string => (fs.closeSync(descriptor), reason);
    if ((params[PARAMS.features] & NEEDED_FEATURES) !== NEEDED_FEATURES) return refuse('it needs Linux 5.6');
    const entered = native.call(ENTER, descriptor, 0);
    if (entered < 0) return refuse(`the kernel refuses it with ${getSystemErrorName(entered)}`);
    const [sqTail, sqArray, cqHead, cqTail, cqes] = (
      ['sqTail', 'sqArray', 'cqHead', 'cqTail', 'cqes'] as const
    ).map((field) => params[PARAMS[field]] / 4);
    const ringWords = Math.max(sqArray + ENTRIES, cqes + 2 * ENTRIES * CQE.words);
    const rings = native.mapShared(descriptor, 0, 4 * ringWords);
    const sqes = rings && native.mapShared(descriptor, SQES_OFFSET, 4 * ENTRIES * SQE.words);
    if (!sqes) return refuse('its rings cannot be mapped');
    const words = new Int32Array(rings);
    for (let index = 0; index < ENTRIES; index++) words[sqArray + index] = index;
    try {
      const at = { sqTail, cqHead, cqTail, cqes };
      return new Ring(native, descriptor, words, new Uint32Array(sqes), at, fallback);
    } catch {
      return refuse('this version of koffi cannot wait for it');
    }
  }

  start(operation: Operation): void {
    const { sqes } = this;
    const { kind, position, arena } = operation;
    const tag = this.freeTags.pop();
    assert(tag !== undefined, 'the depths fit the ring');
    this.running[tag] = operation;
    const at = (this.tail & (ENTRIES - 1)) * SQE.words;
    const address = arena ? arena.address + operation.arenaOffset : 0;
    sqes[at + SQE.opcode] = OPCODES[kind];
    sqes[at + SQE.descriptor] = operation.descriptor;
    // A store keeps the low 32 bits.
    sqes[at + SQE.position] = position;
    sqes[at + SQE.position + 1] = position / 2 ** 32;
    sqes[at + SQE.address] = address;
    sqes[at + SQE.address + 1] = address / 2 ** 32;
    sqes[at + SQE.length] = operation.lengthBytes;
    sqes[at + SQE.flags] = FLAGS[kind];
    sqes[at + SQE.tag] = tag;
    this.tail = (this.tail + 1) | 0;
    if (++this.unsubmitted === 1) void DONE.then(this.submit);
    if (this.unsubmitted === EARLY_OPERATIONS || (kind === 'read' && operation.lengthBytes >= EARLY_BYTES))
      this.submit();
  }

  private readonly submit = (): void => {
    if (this.unsubmitted === 0) return;
    Atomics.store(this.rings, this.at.sqTail, this.tail);
    while (this.unsubmitted > 0) {
      const taken = this.native.call(ENTER, this.descriptor, this.unsubmitted);
      // The kernel is short of memory. What it has not taken stays in the ring.
      if (taken <= 0) return void setTimeout(this.submit, RETRY_MS);
      this.unsubmitted -= taken;
    }
    if (!this.keepsAwake) this.watch.ref();
    this.keepsAwake = true;
  };

  /** The watch fires again for what it leaves. */
  private readonly reap = (): void => {
    const { rings, at } = this;
    const tail = Atomics.load(rings, at.cqTail);
    for (let head = rings[at.cqHead], reapedBytes = 0; head !== tail && reapedBytes < MAX_REAPED_BYTES;) {
      const entry = at.cqes + (head & (2 * ENTRIES - 1)) * CQE.words;
      const tag = rings[entry + CQE.tag];
      const result = rings[entry + CQE.result];
      Atomics.store(rings, at.cqHead, (head = (head + 1) | 0));
      const operation = this.running[tag]!;
      this.running[tag] = undefined;
      this.freeTags.push(tag);
      if (operation.kind === 'read') reapedBytes += operation.lengthBytes;
      if (result === -constants.errno.ECANCELED || result === -constants.errno.EAGAIN)
        this.fallback.start(operation);
      else operation.finished(result);
    }
    if (this.freeTags.length < ENTRIES || !this.keepsAwake) return;
    this.watch.unref();
    this.keepsAwake = false;
  };
}
