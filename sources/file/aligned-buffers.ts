import { BelayError } from '../../src/errors.js';
import { pageAligned } from '../../src/system/io/native.js';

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
      const buffer = pageAligned(this.eachBytes);
      this.made++;
      return buffer;
    } catch (error) {
      if (this.made > 0) return undefined;
      throw new BelayError('IO', 'There is no memory for direct I/O. Free some.', { cause: error });
    }
  }
}
