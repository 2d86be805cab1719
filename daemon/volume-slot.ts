// One volume's place in `belay serve`, from the moment it is wanted. Its fate is no other volume's.
//
//   opening    the folder and the source are looked at    -> starting, waiting, failed
//   starting   it wins the volume, and is exported        -> serving, waiting, failed
//   waiting    the last try failed, and that may pass     -> starting, failed
//   serving    ServedVolume has the finer states
//   failed     no later try would end otherwise
//   stopped    `stop` leads here from any of them
import { volumeSettingsOf, type VolumeValues } from '../settings/volumes.js';
import type { VolumeStatus } from '../src/control/status.js';
import { BelayError, explain, hasCode } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { deferred } from '../src/util/waiters.js';
import { CacheFolder } from '../volume/folder/cache-folder.js';
import { cacheFigures, idleStatus } from '../volume/owner/report.js';
import type { VolumeHooks } from '../volume/volume.js';
import type { FolderGuard } from './folder-guard.js';
import { isMachineLate, isSourceLate, operatingError, Retry } from './retry.js';
import { notDrained, ServedVolume } from './served-volume.js';

export type SlotState =
  | { readonly is: 'opening' }
  | { readonly is: 'starting' | 'serving'; readonly volume: ServedVolume }
  | { readonly is: 'waiting' | 'failed'; readonly error: Error }
  | { readonly is: 'stopped'; readonly last: VolumeStatus };

export interface SlotParts {
  readonly host: Host;
  readonly source: SourceConnector;
  readonly hooks: VolumeHooks;
  readonly guard: FolderGuard;
  /** A daemon with no other volume exits at what may be a mistake, so that whoever started it sees that. */
  isAlone(): boolean;
  /** Lets clients in. If it rejects, none is left in. */
  export(volume: ServedVolume): Promise<void>;
  changed(): void;
}

/** What a cache holds, while no replicator has it open. */
interface Stored {
  readonly figures: Partial<VolumeStatus>;
  readonly hasServedSource: boolean;
}

export class VolumeSlot {
  #state: SlotState = { is: 'opening' };
  #stored: Stored | undefined;
  #isAdmitted = false;
  #isStopping = false;
  readonly #stopRequest = deferred();
  readonly #retry: Retry;
  readonly #running: Promise<void>;

  constructor(
    readonly values: VolumeValues,
    private readonly parts: SlotParts,
  ) {
    this.#retry = new Retry(parts.host.logger);
    this.#running = this.#run();
  }

  get state(): SlotState {
    return this.#state;
  }

  /** For an action. Throws unless a replicator has the folder open. */
  get volume(): ServedVolume {
    const state = this.#state;
    if ('volume' in state) return state.volume;
    const why =
      'error' in state ? explain(state.error) : state.is === 'opening' ? 'Try again in a moment.' : '';
    throw new BelayError('NOT_FOUND', `${this.values.name} is not served: it is ${state.is}. ${why}`.trim());
  }

  status(): VolumeStatus {
    const state = this.#state;
    if ('volume' in state) return state.volume.status();
    if (state.is === 'stopped') return state.last;
    return {
      ...idleStatus(this.values, this.parts.source.uri),
      state: state.is === 'failed' ? 'failed' : 'starting',
      problem: 'error' in state ? explain(state.error) : 'opening the cache and the source',
      ...this.#stored?.figures,
    };
  }

  /** Call it when the circle may have changed. */
  noteCircle(): void {
    if (this.#state.is === 'serving') this.#note(this.#state.volume);
  }

  /** Resolves once no try is under way, so that the volume is exported now or never. */
  cancelStart(): Promise<void> {
    this.#isStopping = true;
    this.#retry.cancel();
    this.#stopRequest.resolve();
    return this.#running;
  }

  /** Drains and releases the volume if it serves. Rejects if dirty data stays behind. */
  async stop(how?: { forRestart: boolean }): Promise<void> {
    await this.cancelStart();
    const state = this.#state;
    try {
      if ('volume' in state) await this.#release(state.volume, how);
      else if (this.status().dirtyBytes > 0) throw notDrained(this.values);
    } finally {
      this.#enter({ is: 'stopped', last: { ...this.status(), state: 'stopped' } });
    }
  }

  /** Closes without draining. */
  async destroy(): Promise<void> {
    void this.cancelStart();
    if ('volume' in this.#state) await this.#state.volume.destroy();
  }

  async #run(): Promise<void> {
    for (;;) {
      const error = await this.#tryToServe().then(() => undefined, operatingError);
      if (!error) return;
      const volume = 'volume' in this.#state ? this.#state.volume : undefined;
      await volume?.destroy().catch(operatingError);
      if (this.#isAdmitted)
        this.#stored ??= await this.#readStored().catch((second: unknown) => void operatingError(second));
      if (!this.#mayPass(error, volume?.hasServed === true)) {
        if (!this.parts.isAlone()) this.parts.host.logger.error(`Not served: ${explain(error)}`);
        return this.#enter({ is: 'failed', error });
      }
      this.#enter({ is: 'waiting', error });
      if (!(await this.#retry.after(error))) return;
    }
  }

  async #tryToServe(): Promise<void> {
    const { parts, values } = this;
    this.#isAdmitted = false;
    await parts.guard.admitCache(values['discard-dirty']);
    this.#isAdmitted = true;
    const volume = await ServedVolume.open(parts.host, parts.source, parts.hooks, values);
    this.#stored = undefined;
    this.#enter({ is: 'starting', volume });
    await Promise.race([volume.ready(), this.#stopRequest.promise]);
    if (this.#isStopping) return;
    try {
      this.#note(volume);
      await parts.export(volume);
    } catch (error) {
      operatingError(error);
      await this.#release(volume).catch((second: unknown) =>
        parts.host.logger.error(explain(operatingError(second))),
      );
      throw error;
    }
    this.#enter({ is: 'serving', volume });
  }

  #mayPass(error: Error, wasReady: boolean): boolean {
    if (isMachineLate(error)) return true;
    // Then the export failed, not the source, and each further try would cost an epoch.
    if (wasReady) return false;
    if (this.parts.isAlone()) return isSourceLate(error) && this.#stored?.hasServedSource === true;
    return isSourceLate(error) || hasCode(error, 'LOCKED', 'NO_SPACE', 'ENOSPC', 'EDQUOT', 'PROTOCOL');
  }

  async #readStored(): Promise<Stored> {
    const folder = await CacheFolder.open(this.parts.host, volumeSettingsOf(this.values));
    const { log, record, isDirty, logBytes: logCapacityBytes } = folder;
    const unprotected = isDirty && record?.unprotected === true;
    const figures = {
      ...cacheFigures(log, undefined),
      epoch: record?.epoch ?? 0,
      unprotected,
      logCapacityBytes,
    };
    await folder.close();
    return { figures, hasServedSource: record?.source.uri === this.parts.source.uri };
  }

  /** With any voter, the volume's record keeps a new cache from passing for the old one. */
  #note(volume: ServedVolume): void {
    const { replicas, witnesses } = volume.status();
    this.parts.guard.noteCache(
      replicas.length + witnesses.length === 0 && !this.values['read-only'] && !this.values.standby,
    );
  }

  async #release(volume: ServedVolume, how?: { forRestart: boolean }): Promise<void> {
    const hasServed = volume.hasServed;
    await volume.stop(how);
    if (hasServed && volume.status().dirtyBytes === 0) this.parts.guard.noteCache(false);
  }

  #enter(state: SlotState): void {
    this.#state = state;
    this.parts.changed();
  }
}
