import type { Backlogs, IoStatus } from '../../host/disk.js';
import { MIB } from '../../util/units.js';
import { CountedBacklog } from './backlog.js';
import type { Arena, Engine, OperationKind } from './engine.js';
import type { Handle } from './handle.js';
import { Lane } from './lane.js';
import { type Native, pageAligned } from './native.js';
import { ReadPace } from './read-pace.js';
import { Ring } from './ring.js';
import { ThreadEngine } from './threads.js';

const READ_ARENA_BYTES = 8 * MIB;
const WRITE_ARENA_BYTES = 2 * MIB;
/** Writers wait beyond these. */
const LOG_BACKLOG_BYTES = 16 * MIB;
const FILL_BACKLOG_BYTES = 4 * MIB;

/** The background I/O of one file system. Each has its own, so that a slow one holds no other up. */
export class Drive implements Backlogs {
  readonly status: IoStatus;
  readonly reads: Lane;
  readonly writes: Lane;
  readonly log = new CountedBacklog(LOG_BACKLOG_BYTES);
  readonly fills = new CountedBacklog(FILL_BACKLOG_BYTES);
  readonly pace = new ReadPace();
  /** Undefined until it has been tried. */
  takesDirect: boolean | undefined;
  /** Whether a read can ask for what is in memory alone. */
  takesNoWait = true;
  readonly native: Native | undefined;
  private readonly engine: Engine;
  /** The page budget bounds them. */
  private readonly evictions: (() => Promise<void>)[] = [];
  private evicting = 0;

  /** A string says why something is not to be used. */
  constructor(native: Native | string, ringRefusal?: string) {
    this.native = typeof native === 'string' ? undefined : native;
    const threads = new ThreadEngine(this.native);
    const ring = typeof native === 'string' ? native : (ringRefusal ?? Ring.open(native, threads));
    this.engine = typeof ring === 'string' ? threads : ring;
    this.status = typeof ring === 'string' ? { backend: 'threads', reason: ring } : { backend: 'io_uring' };
    const arenaOf = (bytes: Buffer): Arena => ({ bytes, address: this.native?.addressOf(bytes) ?? 0 });
    this.reads = new Lane('read', this.engine, arenaOf(pageAligned(READ_ARENA_BYTES)));
    this.writes = new Lane('write', this.engine, arenaOf(pageAligned(WRITE_ARENA_BYTES)));
  }

  /**
   * Takes a range out of the page cache, as far as it can; it never rejects. It needs a handle that is not the
   * writer's, for it would be told of a failed write in place of the writer's next sync.
   */
  evict(handle: Handle, position: number, lengthBytes: number): Promise<void> {
    const run = (kind: OperationKind, descriptor: number): Promise<unknown> =>
      new Promise((finished) =>
        this.engine.start({
          kind,
          descriptor,
          position,
          lengthBytes,
          arena: undefined,
          arenaOffset: 0,
          finished,
        }),
      );
    return new Promise((resolve) => {
      this.evictions.push(() =>
        handle
          .use((descriptor) => run('writeOut', descriptor).then(() => run('forget', descriptor)))
          .then(
            () => resolve(),
            () => resolve(),
          ),
      );
      if (this.evicting < this.engine.depths.writeOut) void this.runEvictions();
    });
  }

  private async runEvictions(): Promise<void> {
    this.evicting++;
    while (this.evictions.length > 0) await this.evictions.shift()!();
    this.evicting--;
  }
}
