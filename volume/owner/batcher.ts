import type { Clock, Timer } from '../../src/host/clock.js';
import type { LogRecord } from '../../src/log/record.js';
import { copyParts, lengthOf } from '../../src/util/parts.js';
import { Slab } from '../../src/util/slab.js';
import { KIB } from '../../src/util/units.js';

const BATCH_MS = 2;
const MAX_BYTES = 512 * KIB;

/** Copies small records together, for each message costs both ends as much as several of them. */
export class Batcher {
  private open: { readonly slab: Slab; readonly timer: Timer; bytes: number } | undefined;

  /** `send` is lent the packed records. */
  constructor(
    private readonly clock: Clock,
    private readonly send: (records: Buffer) => void,
  ) {}

  add({ header, data }: LogRecord): void {
    const parts = [header.bytes, ...data];
    if (this.open && this.open.bytes + lengthOf(parts) > MAX_BYTES) this.flush();
    const open = (this.open ??= {
      slab: Slab.take(MAX_BYTES),
      timer: this.clock.after(BATCH_MS, () => this.flush()),
      bytes: 0,
    });
    open.bytes = copyParts(parts, open.slab.bytes, open.bytes);
  }

  flush(): void {
    const { open } = this;
    if (!open) return;
    this.open = undefined;
    open.timer.cancel();
    this.send(open.slab.bytes.subarray(0, open.bytes));
    open.slab.release();
  }
}
