import { closeSync, ftruncateSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { BelayError } from '../../src/errors.js';
import { Child, type Ports } from './child.js';

export interface LocalCircleOptions {
  readonly folder: string;
  readonly disk: string;
  readonly cacheBytes: number;
  /** The first of seven; 0 takes any that are free. */
  readonly port: number;
  /** Further flags for the replicator. */
  readonly serveFlags: readonly string[];
  /** For the store alone: what it needs to reach the disk. */
  readonly storeVariables?: Record<string, string>;
  readonly onLog: (role: Role | PairHost, line: string) => void;
}

export type Role = 'store' | 'replica' | 'serve';
export const PAIR = ['host1', 'host2'] as const;
export type PairHost = (typeof PAIR)[number];

/** After the first port. They must not change between runs: the circle stores its addresses. */
const PORT_OFFSETS = {
  serveNbd: 0,
  replicaPeer: 1,
  serveAdmin: 2,
  replicaAdmin: 3,
  storeAdmin: 4,
  storeNbd: 5,
  storePeer: 6,
};
export const PORT_COUNT = Object.keys(PORT_OFFSETS).length;

export function createSparseFile(path: string, sizeBytes: number): void {
  const file = openSync(path, 'wx', 0o600);
  ftruncateSync(file, sizeBytes);
  closeSync(file);
}

/** A store with its witness, a replica and a replicator on this machine. */
export class LocalCircle {
  readonly children = new Map<Role | PairHost, Child>();
  #stopping = false;

  constructor(private readonly options: LocalCircleOptions) {}

  get cachePath(): string {
    return join(this.options.folder, 'cache');
  }

  async start(): Promise<Record<Role, Ports>> {
    const { folder, disk, cacheBytes, port, serveFlags, storeVariables } = this.options;
    const at = (name: keyof typeof PORT_OFFSETS): string => `127.0.0.1:${port && port + PORT_OFFSETS[name]}`;
    const [store, replica] = await Promise.all([
      this.#spawn(
        'store',
        {
          dir: join(folder, 'store'),
          listen: at('storeNbd'),
          'peer-listen': at('storePeer'),
          admin: at('storeAdmin'),
        },
        [],
        { ...storeVariables, BELAY_DISK: disk },
      ),
      this.#spawn('replica', {
        dir: join(folder, 'replica'),
        capacity: cacheBytes,
        listen: at('replicaPeer'),
        admin: at('replicaAdmin'),
      }),
    ]);
    const settings = {
      source: `nbd://${store.nbd}`,
      cache: this.cachePath,
      'cache-size': cacheBytes,
      replica: replica.peer,
      listen: at('serveNbd'),
      admin: at('serveAdmin'),
    };
    return { store, replica, serve: await this.#spawn('serve', settings, serveFlags) };
  }

  /** Two hosts with one command, in the place of a replicator that is gone. Each is the other's replica. */
  async startPair(store: Ports): Promise<Ports[]> {
    const { folder, cacheBytes, serveFlags } = this.options;
    const peerOf = (host: PairHost): string => `unix:${join(folder, `${host}.sock`)}`;
    const flags = [...serveFlags, '--standby', ...PAIR.map((host) => `--replica=${peerOf(host)}`)];
    const anyPort = '127.0.0.1:0';
    const common = {
      source: `nbd://${store.nbd}`,
      'cache-size': cacheBytes,
      listen: anyPort,
      admin: anyPort,
    };
    const start = (host: PairHost): Promise<Ports> =>
      this.#spawn(
        host,
        { ...common, cache: join(folder, host), 'peer-listen': peerOf(host), 'host-name': host },
        flags,
      );
    return Promise.all(PAIR.map(start));
  }

  /** Ends every process at once. Dirty data stays in the folders. */
  async kill(): Promise<void> {
    this.#stopping = true;
    await Promise.all([...this.children.values()].map((child) => child.signal('SIGKILL')));
  }

  /** The replicator first, while it still has a circle and a source to drain to. True if all ended well. */
  async stop(): Promise<boolean> {
    this.#stopping = true;
    let clean = true;
    for (const role of ['serve', 'replica', 'store'] as const) {
      const child = this.children.get(role);
      if (child && (await child.signal('SIGTERM')) !== 0) clean = false;
    }
    return clean;
  }

  #spawn(
    role: Role | PairHost,
    settings: Record<string, string | number>,
    more: readonly string[] = [],
    variables = {},
  ): Promise<Ports> {
    if (this.#stopping) throw new BelayError('CLOSED', 'Stopped before the circle was up.');
    const flags = Object.entries(settings).map(([key, value]) => `--${key}=${value}`);
    const command = role === 'store' || role === 'replica' ? role : 'serve';
    const child = new Child([command, ...flags, ...more], variables, (line) =>
      this.options.onLog(role, line),
    );
    this.children.set(role, child);
    return child.ready;
  }
}
