import { BelayError } from '../../src/errors.js';

/** In Node 20 already, but not in the ES2023 types. */
const Resizable = ArrayBuffer as new (bytes: number, options: { maxByteLength: number }) => ArrayBuffer;

/** Buffers that start on a page boundary, as direct I/O needs. They are made when first needed. */
export class AlignedBuffers {
  private readonly free: Buffer[] = [];
  private readonly waiting: ((buffer: Buffer) => void)[] = [];
  private made = 0;

  constructor(
    private readonly eachBytes: number,
    private readonly maxCount: number,
  ) {}

  /** Waits its turn while all are in use. The caller bounds how many wait. */
  async borrow<T>(use: (buffer: Buffer) => Promise<T>): Promise<T> {
    const buffer =
      this.free.pop() ?? this.make() ?? (await new Promise<Buffer>((resolve) => this.waiting.push(resolve)));
    try {
      return await use(buffer);
    } finally {
      const next = this.waiting.shift();
      if (next) next(buffer);
      else this.free.push(buffer);
    }
  }

  private make(): Buffer | undefined {
    if (this.made === this.maxCount) return undefined;
    try {
      // V8 maps whole pages for a buffer that can be resized, where it would take others from malloc.
      const memory = new Resizable(this.eachBytes, { maxByteLength: this.eachBytes });
      this.made++;
      return Buffer.from(memory, 0, this.eachBytes);
    } catch (error) {
      if (this.made > 0) return undefined;
      throw new BelayError('IO', 'There is no memory for direct I/O. Free some.', { cause: error });
    }
  }
}
