// Reads and writes of a source file. One that other hosts may see goes round this host's page cache, where a page
// would be stale after another host's write, or land after a takeover.
import { constants, type BigIntStats } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { BelayError, hasCode, ignoring, messageOf } from '../../src/errors.js';
import { GIB, MIB } from '../../src/util/units.js';
import { describeMissing } from './missing.js';
import { AlignedBuffers } from './aligned-buffers.js';
import { factsOfFile, isSameFile, type FileFacts } from './facts.js';

const MAX_DIRECT_BYTES = MIB;
/** More than the thread pool runs at once. */
const MAX_DIRECT_REQUESTS = 16;

interface Direct {
  readonly handle: FileHandle;
  readonly buffers: AlignedBuffers;
}

/** An open file or block device. Requests must keep to `limits`. */
export class FileIo {
  readonly limits: { readonly minBlockBytes: number; readonly maxRequestBytes: number };

  private constructor(
    private readonly path: string,
    /** Goes through the page cache. For a shared file each write on it is synced, and it is not read beside `direct`. */
    private readonly buffered: FileHandle,
    private readonly direct: Direct | undefined,
    readonly stats: BigIntStats,
    readonly facts: FileFacts,
  ) {
    this.limits = direct
      ? { minBlockBytes: facts.sectorBytes, maxRequestBytes: MAX_DIRECT_BYTES }
      : { minBlockBytes: 1, maxRequestBytes: GIB };
  }

  static async open(path: string): Promise<FileIo> {
    const handles: FileHandle[] = [];
    try {
      const { handle, access } = await openForMostAccess(path);
      handles.push(handle);
      const stats = await handle.stat({ bigint: true });
      const found = factsOfFile(path, stats);
      const facts = { ...found, readOnly: found.readOnly || access === constants.O_RDONLY };
      if (!facts.mayBeShared) return new FileIo(path, handle, undefined, stats, facts);
      const reopen = async (flag: number): Promise<FileHandle> => {
        const again = await open(path, access | flag);
        handles.push(again);
        if (isSameFile(stats, await again.stat({ bigint: true }))) return again;
        throw new BelayError('UNREACHABLE', `${path} was replaced while it was being opened.`);
      };
      const synced = await reopen(constants.O_DSYNC);
      const direct = await openDirect(reopen, facts);
      for (const spare of handles) if (spare !== synced && spare !== direct?.handle) await spare.close();
      return new FileIo(path, synced, direct, stats, facts);
    } catch (error) {
      await Promise.allSettled(handles.map((handle) => handle.close()));
      throw explainOpen(path, error);
    }
  }

  get fd(): number {
    return this.buffered.fd;
  }

  get warnings(): string[] {
    if (this.direct || !this.facts.mayBeShared) return [];
    return [
      `${this.path} does not take direct I/O, so this host may read stale data after another host has written it. ` +
        'Mount its file system so that it allows O_DIRECT, or export it from one host with `belay store`.',
    ];
  }

  /** `beforeCall` runs directly before each system call, and may throw. */
  async read(offset: number, target: Buffer, beforeCall: () => void): Promise<void> {
    const { direct } = this;
    const fill = async (handle: FileHandle, buffer: Buffer): Promise<void> => {
      for (let at = 0; at < target.length;) {
        beforeCall();
        const { bytesRead } = await handle.read(buffer, at, buffer.length - at, offset + at);
        at += bytesRead;
        // A direct read stops inside a sector only at the end of the file.
        if (at < target.length && (bytesRead === 0 || at % this.limits.minBlockBytes !== 0))
          throw new BelayError('IO', `${this.path} has shrunk to ${offset + at} bytes or less.`);
      }
    };
    if (!direct) return fill(this.buffered, target);
    const { sectorBytes } = this.facts;
    await direct.buffers.borrow(async (buffer) => {
      await fill(direct.handle, buffer.subarray(0, Math.ceil(target.length / sectorBytes) * sectorBytes));
      buffer.copy(target, 0, 0, target.length);
    });
  }

  async write(offset: number, data: Buffer, beforeCall: () => void): Promise<void> {
    const { direct } = this;
    const put = async (handle: FileHandle, buffer: Buffer, from: number, to: number): Promise<void> => {
      for (let at = from; at < to;) {
        beforeCall();
        at += (await handle.write(buffer, at, to - at, offset + at)).bytesWritten;
      }
    };
    // A file may end inside a sector, and a direct write of that sector would make it longer.
    const directBytes = direct ? data.length - (data.length % this.facts.sectorBytes) : 0;
    if (direct && directBytes > 0)
      await direct.buffers.borrow((buffer) =>
        put(direct.handle, buffer, 0, data.copy(buffer, 0, 0, directBytes)),
      );
    await put(this.buffered, data, directBytes, data.length);
  }

  /** Direct writes need it too: they may rest in the device's own cache. */
  sync(): Promise<void> {
    return (this.direct?.handle ?? this.buffered).datasync();
  }

  async close(): Promise<void> {
    await Promise.all([this.buffered.close(), this.direct?.handle.close()]);
  }
}

async function openForMostAccess(path: string): Promise<{ handle: FileHandle; access: number }> {
  const { O_RDWR, O_RDONLY } = constants;
  const handle = await open(path, O_RDWR).catch(ignoring('EACCES', 'EPERM', 'EROFS', 'EISDIR'));
  return handle ? { handle, access: O_RDWR } : { handle: await open(path, O_RDONLY), access: O_RDONLY };
}

/** Undefined where direct I/O is refused: by the open or, on some file systems, by the first read. */
async function openDirect(
  reopen: (flag: number) => Promise<FileHandle>,
  { sectorBytes, isDevice }: FileFacts,
): Promise<Direct | undefined> {
  const buffers = new AlignedBuffers(MAX_DIRECT_BYTES, MAX_DIRECT_REQUESTS);
  const refusals = ['EINVAL', 'ENOTSUP', 'EOPNOTSUPP'];
  const refusal = (error: unknown): boolean => hasCode(error, ...refusals);
  const handle = await reopen(constants.O_DIRECT).catch(ignoring(...refusals));
  if (!handle) return undefined;
  // Any other error is a bad block, which is no reason to refuse the rest.
  const isRefused =
    !isDevice &&
    (await buffers.borrow((buffer) => handle.read(buffer, 0, sectorBytes, 0).then(() => false, refusal)));
  return isRefused ? undefined : { handle, buffers };
}

function explainOpen(path: string, error: unknown): BelayError {
  if (error instanceof BelayError) return error;
  if (hasCode(error, 'ENOENT')) return new BelayError('NOT_FOUND', describeMissing(path));
  const code = hasCode(error, 'EACCES', 'EPERM') ? 'DENIED' : 'UNREACHABLE';
  return new BelayError(code, `${path} cannot be opened: ${messageOf(error)}.`, { cause: error });
}
