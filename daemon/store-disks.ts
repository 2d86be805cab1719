// From the disks that a store's configuration names to those that it exports.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { STORE_SETTINGS } from '../settings/schema.js';
import type { Values } from '../settings/setting.js';
import { connectorOf } from '../sources/connect.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import type { SourceConnector } from '../src/source/connector.js';
import type { DiskSettings } from '../store/disk.js';
import { StateFiles } from '../store/state-files.js';
import type { Store } from '../store/store.js';
import type { Daemon } from './daemon.js';
import type { Plan } from './plan.js';
import { isSourceLate } from './retry.js';
import { storeDisksOf } from './store-folder.js';

type StoreValues = Values<typeof STORE_SETTINGS>;

const DEFAULT_FENCE = 'fence';

export class StoreDisks {
  /** The disks that a volume still has, through a fence that is not in use: by identity, that fence's folder. */
  readonly #bound = new Map<string, string>();

  constructor(
    private readonly daemon: Daemon,
    private readonly store: Store,
    private readonly folder: string,
  ) {}

  /** Checks the names and the URIs, and opens nothing. */
  wanted(values: StoreValues): DiskSettings[] {
    const { trust, log } = this.daemon;
    return storeDisksOf(values).map(({ name, uri, isDefault }) => {
      // A name may hold any character, and be longer than a file's.
      const digest = createHash('sha256').update(name).digest('hex').slice(0, 16);
      const fence = isDefault
        ? DEFAULT_FENCE
        : `fence.${name.replace(/[^\w-]/g, '_').slice(0, 64)}.${digest}`;
      const statePath = join(this.folder, fence);
      return {
        name,
        isDefault,
        statePath,
        source: this.#guarded(connectorOf(uri, trust.sources, log), statePath),
      };
    });
  }

  async start(disks: readonly DiskSettings[]): Promise<void> {
    const { daemon, store } = this;
    await this.#findBound(disks);
    for (const disk of disks) {
      // A disk that has never been exported may be mistyped, and is not waited for.
      const hasExported = existsSync(join(disk.statePath, 'fence-a'));
      await daemon.startWithRetries(
        () => store.add(disk, hasExported && disks.length > 1),
        (error) => hasExported && isSourceLate(error),
      );
    }
  }

  plan(values: StoreValues): Plan {
    const { store } = this;
    const [present, wanted] = [store.disks, this.wanted(values)];
    const lacking = (some: DiskSettings[], others: DiskSettings[]): DiskSettings[] =>
      some.filter(
        ({ name, statePath, source }) =>
          !others.some(
            (other) =>
              other.name === name && other.statePath === statePath && other.source.uri === source.uri,
          ),
      );
    const titleOf = ({ name, source }: DiskSettings): string =>
      name ? `${source.uri} as ${name}` : source.uri;
    const steps = [
      ...lacking(present, wanted).map((disk) => ({
        change: `stop exporting ${titleOf(disk)}`,
        apply: () => store.remove(disk.name),
      })),
      ...lacking(wanted, present).map((disk) => ({
        change: `export ${titleOf(disk)}`,
        apply: async () => {
          await this.#findBound([...store.disks, disk]);
          await store.add(disk);
        },
      })),
    ];
    return { steps, needsRestart: [] };
  }

  /** A disk under a new name would have a new fence, and take anyone's writes while a volume has dirty data for it. */
  #guarded(source: SourceConnector, statePath: string): SourceConnector {
    const check = ({ identity }: { identity?: string }): void => {
      const fence = identity && this.#bound.get(identity);
      if (!fence || fence === statePath) return;
      throw new BelayError(
        'FOREIGN',
        `A volume still has ${source.uri} through the fence in ${fence}. Export the disk as it was before, and stop that volume. If the volume is gone for good, remove that folder.`,
      );
    };
    return { uri: source.uri, open: () => source.open({ check }) };
  }

  async #findBound(inUse: readonly DiskSettings[]): Promise<void> {
    const { disk } = this.daemon.host;
    const paths = readdirSync(this.folder)
      .filter((name) => name.split('.')[0] === DEFAULT_FENCE)
      .map((name) => join(this.folder, name));
    for (const [identity, path] of this.#bound)
      if (!paths.includes(path) || inUse.some(({ statePath }) => statePath === path))
        this.#bound.delete(identity);
    for (const path of paths.filter((one) => !inUse.some(({ statePath }) => statePath === one))) {
      const folder = await disk.openFolder(path);
      const state = await new StateFiles(folder)
        .load()
        .catch(rethrowBug)
        .finally(() => folder.close());
      if (state?.binding.bound && state.diskIdentity) this.#bound.set(state.diskIdentity, path);
    }
  }
}
