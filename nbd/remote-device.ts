import {
  allData,
  type BlockDevice,
  type DeviceInfo,
  type WriteOptions,
  type ZeroOptions,
} from '../src/block-device.js';
import { BelayError } from '../src/errors.js';
import { writeZeros, type DeviceLimits } from '../src/source/align.js';
import { isAllZeros } from '../src/util/chunks.js';
import { KIB, MIB } from '../src/util/units.js';
import type { ExportTerms } from './client-handshake.js';
import type { Pipeline } from './pipeline.js';
import { Command, CommandFlag, ExportFlag } from './protocol.js';

/** What every server takes, even one that states no limits. */
const SAFE_MIN_BLOCK_BYTES = 512;
const MAX_REQUEST_BYTES = 4 * MIB;
/** A server may write zeros out, and is silent meanwhile. */
const MAX_ZERO_BYTES = 64 * MIB;
/** A shorter hole is not worth the requests that keep it thin. */
const MIN_THIN_BYTES = 64 * KIB;
const CHECK_BYTES = MIB;

/** An export as a device, within `limits`. It makes up for the commands that the server lacks. */
export class RemoteDevice implements BlockDevice {
  readonly info: DeviceInfo;
  readonly limits: DeviceLimits;
  readonly extents?: BlockDevice['extents'];
  readonly warnings: string[] = [];
  /** Covers every write so far, unless it is undefined. Another connection may have left some unflushed. */
  private flushed: Promise<void> | undefined;

  constructor(
    private readonly pipeline: Pipeline,
    private readonly terms: ExportTerms,
    readonly close: () => Promise<void>,
  ) {
    this.info = {
      sizeBytes: terms.sizeBytes,
      readOnly: this.has(ExportFlag.READ_ONLY),
      canPunch: this.has(ExportFlag.SEND_WRITE_ZEROES) && this.has(ExportFlag.SEND_TRIM),
    };
    this.limits = {
      minBlockBytes: terms.limits?.minBlockBytes ?? SAFE_MIN_BLOCK_BYTES,
      maxRequestBytes: Math.min(terms.limits?.maxPayloadBytes ?? Infinity, MAX_REQUEST_BYTES),
      maxZeroBytes: MAX_ZERO_BYTES,
    };
    if (!this.info.readOnly && !this.has(ExportFlag.SEND_FLUSH) && !this.has(ExportFlag.SEND_FUA)) {
      this.warnings.push(
        `${pipeline.options.uri} offers no flush, so a power cut there can lose writes that count as clean. ` +
          'Turn flushes on: for nbd-server, `flush = true` in the export.',
      );
    }
    if (terms.contextId !== undefined) {
      this.extents = async (offset, lengthBytes) =>
        (await pipeline.request(Command.BLOCK_STATUS, 0, offset, lengthBytes))!;
    }
  }

  async read(offset: number, target: Buffer): Promise<void> {
    await this.pipeline.request(Command.READ, 0, offset, target.length, target);
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.change(Command.WRITE, 0, offset, data.length, options, data);
  }

  async zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    if (options?.mayPunch && this.info.canPunch && lengthBytes >= MIN_THIN_BYTES) {
      await this.punch(offset, lengthBytes);
      if (options.fua) await this.flush();
      return;
    }
    if (this.has(ExportFlag.SEND_WRITE_ZEROES)) {
      const flags = options?.mayPunch ? 0 : CommandFlag.NO_HOLE;
      return this.change(Command.WRITE_ZEROES, flags, offset, lengthBytes, options);
    }
    const { maxRequestBytes, minBlockBytes } = this.limits;
    const pieceBytes = maxRequestBytes - (maxRequestBytes % minBlockBytes);
    await writeZeros((at, zeros) => this.write(at, zeros), offset, lengthBytes, pieceBytes);
    if (options?.fua) await this.flush();
  }

  async trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    if (this.has(ExportFlag.SEND_TRIM)) await this.change(Command.TRIM, 0, offset, lengthBytes, options);
    else this.pipeline.checkOpen();
  }

  async flush(): Promise<void> {
    if (this.has(ExportFlag.SEND_FLUSH)) await this.pipeline.request(Command.FLUSH, 0, 0, 0);
    else this.pipeline.checkOpen();
  }

  /** Many servers allocate what they zero, though they may punch. So only what is not zero yet is zeroed. */
  private async punch(offset: number, lengthBytes: number): Promise<void> {
    const zero = (at: number, bytes: number): Promise<void> =>
      this.change(Command.WRITE_ZEROES, 0, at, bytes);
    if (this.extents) return this.zeroAllocated(offset, offset + lengthBytes, zero);
    if (this.has(ExportFlag.SEND_FAST_ZERO)) return zero(offset, lengthBytes);
    // A trim frees the space, and promises nothing of the contents.
    await this.trim(offset, lengthBytes);
    const data = Buffer.allocUnsafe(Math.min(this.limits.maxRequestBytes, CHECK_BYTES));
    const stepBytes = data.length - (data.length % this.limits.minBlockBytes);
    for (let at = offset; at < offset + lengthBytes; at += stepBytes) {
      const part = data.subarray(0, Math.min(stepBytes, offset + lengthBytes - at));
      const isZero = await this.read(at, part).then(
        () => isAllZeros(part),
        () => false,
      );
      // The trim has left data, so reading on would only add to the work.
      if (!isZero) return zero(at, offset + lengthBytes - at);
    }
  }

  private async zeroAllocated(
    offset: number,
    end: number,
    zero: (offset: number, lengthBytes: number) => Promise<void>,
  ): Promise<void> {
    // Some servers' block status overlooks the writes in their own cache.
    await (this.flushed ??= this.flush());
    const { minBlockBytes: unit } = this.limits;
    for (let at = offset; at < end;) {
      const extents = await this.extents!(at, end - at).catch(() => allData(end - at));
      for (const { lengthBytes, hole, zero: isZero } of extents) {
        const stop = Math.min(end, at + lengthBytes);
        // A server that breaks its own alignment gets the plain command.
        if (stop % unit !== 0 && stop < end) return zero(at, end - at);
        if (stop > at && !(hole && isZero)) await zero(at, stop - at);
        at = stop;
      }
    }
  }

  private async change(
    command: number,
    flags: number,
    offset: number,
    lengthBytes: number,
    options?: WriteOptions,
    data?: Buffer,
  ): Promise<void> {
    if (this.info.readOnly) throw new BelayError('READ_ONLY', 'The NBD export is read-only.');
    // Without FLUSH, FUA on every write is what makes a later flush true.
    const fua = this.has(ExportFlag.SEND_FUA) && (options?.fua || !this.has(ExportFlag.SEND_FLUSH));
    try {
      await this.pipeline.request(command, fua ? flags | CommandFlag.FUA : flags, offset, lengthBytes, data);
    } finally {
      if (data) this.flushed = undefined;
    }
    if (options?.fua && !fua) await this.flush();
  }

  private has(flag: number): boolean {
    return (this.terms.flags & flag) !== 0;
  }
}
