import type { BigIntStats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import type { BlockDevice, DeviceInfo, WriteOptions, ZeroOptions } from '../../src/block-device.js';
import {
  BelayError,
  type ErrorCode,
  hasCode,
  ignoring,
  messageOf,
  refuse,
  rethrowBug,
} from '../../src/errors.js';
import { AlignedDevice } from '../../src/source/align.js';
import type {
  SessionOptions,
  SourceConnector,
  SourceFacts,
  SourceSession,
} from '../../src/source/connector.js';
import { InFlight } from '../../src/source/in-flight.js';
import { deferred } from '../../src/util/waiters.js';
import { isSameFile, sizeOf } from './facts.js';
import { FileIo } from './io.js';
import { FileZeroing } from './zeroing.js';

/** A file or a local block device, by path or `file://` URI. */
export function fileConnector(pathOrUri: string): SourceConnector {
  const path = pathOf(pathOrUri);
  let claimed: SourceSession | undefined;
  return {
    uri: pathToFileURL(path).href,
    async open(options: SessionOptions = {}): Promise<SourceSession> {
      const file = await FileIo.open(path);
      try {
        const session = new FileSession(path, file, options);
        options.check?.(session.facts);
        if (options.claim) {
          // A write of the former session may still be inside the kernel, and must not land after newer ones.
          const former = claimed;
          claimed = session;
          former?.destroy(new BelayError('FENCED', `${path} has been claimed again.`));
          await former?.ended;
        }
        return session;
      } catch (error) {
        await file.close();
        throw error;
      }
    },
  };
}

function pathOf(pathOrUri: string): string {
  try {
    return pathOrUri.startsWith('file:') ? fileURLToPath(pathOrUri) : resolve(pathOrUri);
  } catch {
    refuse('The file URI is malformed. Write file:///PATH, or just the path.');
  }
}

class FileSession implements SourceSession {
  readonly fence = 'lease';
  readonly facts: SourceFacts;
  readonly info: DeviceInfo;
  readonly warnings: readonly string[];
  private readonly ending = deferred<Error>();
  /** A system call cannot be called back, so this waits for those under way. */
  readonly ended = this.ending.promise;
  private reason: Error | undefined;
  private readonly requests = new InFlight();
  private readonly aligned: BlockDevice;
  private lastSync: Promise<unknown> = Promise.resolve();
  private nextSync: Promise<void> | undefined;

  constructor(
    private readonly path: string,
    private readonly file: FileIo,
    private readonly options: SessionOptions,
  ) {
    const { sizeBytes, readOnly, canPunch, identity } = file.facts;
    this.facts = { sizeBytes, identity };
    this.info = { sizeBytes, readOnly, canPunch };
    this.warnings = file.warnings;
    const zeroing = new FileZeroing(file, this.checkMaySend);
    this.aligned = new AlignedDevice(
      {
        info: this.info,
        read: (offset, target) => file.read(offset, target, this.checkMaySend),
        write: (offset, data) => file.write(offset, data, this.checkMaySend),
        zero: (offset, lengthBytes, options) => zeroing.zero(offset, lengthBytes, options?.mayPunch),
        trim: async (offset, lengthBytes) => void (await zeroing.punch(offset, offset + lengthBytes)),
        flush: () => this.sync(),
        close: () => file.close(),
      },
      file.limits,
    );
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.run(() => this.aligned.read(offset, target));
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.change(options, () => this.aligned.write(offset, data));
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.change(options, () =>
      this.aligned.zero(offset, lengthBytes, { mayPunch: options?.mayPunch }),
    );
  }

  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    return this.change(options, () => this.aligned.trim(offset, lengthBytes));
  }

  flush(): Promise<void> {
    return this.run(() => this.sync());
  }

  async revalidate(): Promise<void> {
    try {
      if ((sizeOf(await this.statByName()) ?? this.info.sizeBytes) !== this.info.sizeBytes)
        throw new BelayError('UNREACHABLE', `${this.path} has changed its size.`);
    } catch (error) {
      rethrowBug(error);
      // No flush is answered after this, so whoever has unflushed writes sends them again.
      this.destroy(this.explain(error));
      await this.ended;
    }
  }

  release(): Promise<void> {
    return Promise.resolve();
  }

  async close(): Promise<void> {
    await this.requests.idle();
    this.destroy(new BelayError('CLOSED', `${this.path} is closed.`));
    await this.ended;
  }

  destroy(reason: Error): void {
    if (this.reason) return;
    this.reason = reason;
    const done = (): void => this.ending.resolve(reason);
    this.requests
      .idle()
      .then(() => this.file.close())
      .then(done, done);
  }

  /**
   * One at a time, shared by all who wait. Linux reports a lost write to only one of the syncs that
   * overlap, and never again, so a failure ends the session before the next can succeed.
   */
  private sync(): Promise<void> {
    return (this.nextSync ??= this.lastSync.then(() => {
      this.nextSync = undefined;
      this.checkMaySend();
      const synced = this.file.sync().then(() => this.checkStillThere());
      this.lastSync = synced.catch((error: unknown) => this.destroy(this.explain(error)));
      return synced;
    }));
  }

  /** Comes after the sync, so that nothing counts as flushed to a file that had lost its name by then. */
  private async checkStillThere(): Promise<void> {
    const found = await this.statByName();
    if (found.isFile() && found.size < this.info.sizeBytes)
      throw new BelayError('UNREACHABLE', `${this.path} has shrunk to ${found.size} bytes.`);
  }

  /** Throws unless the path still leads to the file that is open. */
  private async statByName(): Promise<BigIntStats> {
    const found = await stat(this.path, { bigint: true }).catch(ignoring('ENOENT', 'ENOTDIR'));
    if (found && isSameFile(this.file.stats, found)) return found;
    const what = found ? 'replaced by another file' : 'deleted or renamed';
    throw new BelayError('UNREACHABLE', `${this.path} was ${what} while it was in use.`);
  }

  private change(options: WriteOptions | undefined, work: () => Promise<unknown>): Promise<void> {
    return this.run(async () => {
      if (this.info.readOnly) throw new BelayError('READ_ONLY', `${this.path} is read-only for this user.`);
      await work();
      if (options?.fua) await this.sync();
    });
  }

  /** A request that the session's end fails does so after `ended`, so that its caller knows to try again. */
  private async run(work: () => Promise<void>): Promise<void> {
    try {
      if (!this.reason) await this.requests.track(work());
    } catch (error) {
      rethrowBug(error);
      if (!this.reason) throw this.explain(error);
    }
    if (this.reason) throw await this.ended;
  }

  private readonly checkMaySend = (): void => {
    if (!this.reason && this.options.maySend?.() === false) {
      this.destroy(new BelayError('NO_LEASE', `${this.path} is not touched without a lease.`));
    }
    if (this.reason) throw this.reason;
  };

  private explain(error: unknown): BelayError {
    if (error instanceof BelayError) return error;
    const code: ErrorCode = hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG') ? 'NO_SPACE' : 'IO';
    return new BelayError(code, `${this.path} failed: ${messageOf(error)}.`, { cause: error });
  }
}
