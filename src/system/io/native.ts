// The system calls that Node lacks, through the optional package koffi.
import { createRequire } from 'node:module';

const PREADV2: Partial<Record<string, number>> = { x64: 327, arm64: 286 };
const RWF_NOWAIT = 8;
const FADV_RANDOM = 1;
export const FADV_DONTNEED = 4;
/** Wait for earlier writes of the range, write it, and wait again. */
export const SYNC_RANGE_FLAGS = 7;

type Argument = number | bigint | ((error: unknown, result: number) => void);
type Call = ((...values: Argument[]) => number) & { async(...values: Argument[]): void };

export interface Watch {
  ref(): void;
  unref(): void;
}

interface Koffi {
  load(path: null): { func(prototype: string): Call };
  errno(): number;
  address(value: Uint8Array | ArrayBufferLike): bigint;
  view(pointer: bigint, lengthBytes: number): ArrayBuffer;
  node: { poll(descriptor: number, options: { readable: true }, ready: () => void): Watch };
}

export class Native {
  readonly syncFileRange: Call;
  readonly fadvise: Call;
  private readonly rawCall: Call;
  private readonly mmap: Call;
  /** One iovec. Its own ArrayBuffer keeps it off the moving heap. */
  private readonly vector = new Uint32Array(new ArrayBuffer(128));
  private readonly vectorAddress: number;

  private constructor(
    private readonly koffi: Koffi,
    private readonly preadv2: number,
  ) {
    const libc = koffi.load(null);
    this.rawCall = libc.func('long syscall(long, long, long, long, long, long, long)');
    this.mmap = libc.func('intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)');
    this.syncFileRange = libc.func('int sync_file_range(int, int64_t, int64_t, unsigned int)');
    this.fadvise = libc.func('int posix_fadvise(int, int64_t, int64_t, int)');
    this.vectorAddress = this.addressOf(this.vector);
  }

  /** A string says why there is none. */
  static load(): Native | string {
    const preadv2 = PREADV2[process.arch];
    if (process.platform !== 'linux' || !preadv2) return 'it needs Linux on x64 or arm64';
    try {
      return new Native(createRequire(import.meta.url)('koffi') as Koffi, preadv2);
    } catch {
      return 'the optional package koffi cannot be loaded';
    }
  }

  /** Returns a negative errno if it fails. */
  call(number: number, a: number, b: number, c = 0, d = 0, e = 0, f = 0): number {
    const result = this.rawCall(number, a, b, c, d, e, f);
    return result < 0 ? -this.koffi.errno() : result;
  }

  addressOf(bytes: Uint8Array | Uint32Array): number {
    return Number(this.koffi.address(bytes as Uint8Array));
  }

  /** Reads what is in memory, and never waits for the disk. */
  readFromMemory(descriptor: number, position: number, target: Buffer): number {
    const { vector } = this;
    const address = this.addressOf(target);
    vector[0] = address;
    vector[1] = address / 2 ** 32;
    vector[2] = target.length;
    return this.call(this.preadv2, descriptor, this.vectorAddress, 1, position, 0, RWF_NOWAIT);
  }

  stopReadAhead(descriptor: number): void {
    this.fadvise(descriptor, 0, 0, FADV_RANDOM);
  }

  /** For good. Undefined if it fails. */
  mapShared(descriptor: number, offset: number, lengthBytes: number): ArrayBuffer | undefined {
    const [readAndWrite, shared] = [3, 1];
    const address = this.mmap(0, lengthBytes, readAndWrite, shared, descriptor, offset);
    return address === -1 ? undefined : this.koffi.view(BigInt(address), lengthBytes);
  }

  /** `ready` runs outside Node's usual scope: it must not throw, and promises do not go on after it. */
  watch(descriptor: number, ready: () => void): Watch {
    return this.koffi.node.poll(descriptor, { readable: true }, ready);
  }
}

/** In Node 20 already, but not in the ES2023 types. */
const Resizable = ArrayBuffer as new (bytes: number, options: { maxByteLength: number }) => ArrayBuffer;

/** V8 maps whole pages for a buffer that can be resized, and they take no memory until they are used. */
export function pageAligned(sizeBytes: number): Buffer {
  return Buffer.from(new Resizable(sizeBytes, { maxByteLength: sizeBytes }), 0, sizeBytes);
}
