const PAGE_BITS = 14;
const PAGE_MASK = 2 ** PAGE_BITS - 1;

/** 32-bit integers that take memory only where some are not 0. A plain array may take it when it is merely read. */
export class SparseArray {
  private readonly pages: (Int32Array | undefined)[];

  constructor(length: number) {
    this.pages = Array.from({ length: Math.ceil(length / 2 ** PAGE_BITS) });
  }

  get(index: number): number {
    const page = this.pages[index >>> PAGE_BITS];
    return page === undefined ? 0 : page[index & PAGE_MASK];
  }

  set(index: number, value: number): void {
    if (this.get(index) === value) return;
    (this.pages[index >>> PAGE_BITS] ??= new Int32Array(2 ** PAGE_BITS))[index & PAGE_MASK] = value;
  }
}
