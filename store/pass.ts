import type { BlockDevice, DeviceInfo, WriteOptions, ZeroOptions } from '../src/block-device.js';
import { BelayError, hasCode, messageOf } from '../src/errors.js';
import type { InFlight } from '../src/source/in-flight.js';
import { deferred } from '../src/util/waiters.js';

export interface PassTerms {
  readonly claimed: boolean;
  /** Asked for each change. */
  mayWrite(): boolean;
  /** Counts the changes that a later claim must wait for. */
  readonly changes: InFlight;
}

/** One client's way to the disk, which the gate can take away. */
export class Pass implements BlockDevice {
  readonly extents?: BlockDevice['extents'];
  private readonly ending = deferred<Error>();
  readonly ended = this.ending.promise;
  private reason: Error | undefined;

  constructor(
    private readonly disk: BlockDevice,
    readonly info: DeviceInfo,
    readonly terms: PassTerms,
  ) {
    if (disk.extents)
      this.extents = (offset, lengthBytes) => this.use(() => disk.extents!(offset, lengthBytes));
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.use(() => this.disk.read(offset, target));
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.change(() => this.disk.write(offset, data, options));
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.change(() => this.disk.zero(offset, lengthBytes, options));
  }

  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    return this.change(() => this.disk.trim(offset, lengthBytes, options));
  }

  flush(): Promise<void> {
    return this.use(() => this.disk.flush());
  }

  close(): Promise<void> {
    this.end(new BelayError('CLOSED', 'The client has left.'));
    return Promise.resolve();
  }

  end(reason: Error): void {
    this.ending.resolve((this.reason ??= reason));
  }

  private change(run: () => Promise<void>): Promise<void> {
    if (!this.reason && !this.terms.mayWrite()) {
      const problem =
        'Only the belay volume that has claimed this store may write. Write through its replicator, or stop it.';
      return Promise.reject(new BelayError('READ_ONLY', problem));
    }
    return this.terms.changes.track(this.use(run));
  }

  private use<T>(run: () => Promise<T>): Promise<T> {
    return this.reason ? Promise.reject(this.reason) : run().catch(rethrowForClient);
  }
}

/** A client would take EIO for a bad block. After ESHUTDOWN it connects anew, and sends the request again. */
function rethrowForClient(error: unknown): never {
  if (!hasCode(error, 'UNREACHABLE', 'TIMEOUT')) throw error;
  throw new BelayError('CLOSED', messageOf(error), { cause: error });
}
