import {
  checkFleetChoice,
  checkVolume,
  tunablesOf,
  volumeSettingsOf,
  type VolumeValues,
} from '../settings/volumes.js';
import type { BlockDevice } from '../src/block-device.js';
import type { CircleChange } from '../src/control/settings.js';
import type { VolumeState, VolumeStatus } from '../src/control/status.js';
import { assert, BelayError, messageOf, refuse, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { formatBytes } from '../src/util/units.js';
import { Volume, type VolumeHooks } from '../volume/volume.js';
import { SwitchableDevice } from './switchable-device.js';

export function notDrained({ name, cache }: VolumeValues): BelayError {
  return new BelayError(
    'CLOSED',
    `${name} was not serving, so its dirty data is still in ${cache}. Serve it again, or run \`belay recover ${cache}\`.`,
  );
}

/** One volume of `belay serve`. It outlives its `Volume`, which a change of the cache's size replaces. */
export class ServedVolume {
  #device: SwitchableDevice | undefined;
  #resizing: Promise<unknown> | undefined;
  /** Why a resize could open the cache at neither size. */
  #failure: BelayError | undefined;

  #isReady = false;
  #hookProblem: string | undefined;
  #ownershipChanged: (() => void) | undefined;
  private volume!: Volume;
  private readonly hooks: VolumeHooks;

  private constructor(
    private readonly host: Host,
    private readonly source: SourceConnector,
    hooks: VolumeHooks,
    public values: VolumeValues,
  ) {
    this.hooks = { ...hooks, ownershipChanged: () => this.#followOwnership() };
  }

  static async open(
    host: Host,
    source: SourceConnector,
    hooks: VolumeHooks,
    values: VolumeValues,
  ): Promise<ServedVolume> {
    const served = new ServedVolume(host, source, hooks, values);
    served.volume = await Volume.open(host, source, volumeSettingsOf(values), served.hooks);
    return served;
  }

  /** Call it at once. After a rejection, `destroy`. */
  async ready(): Promise<void> {
    await this.volume.ready;
    this.#isReady = true;
    if (this.values.share || this.volume.isOwner) this.#device ??= new SwitchableDevice(this.volume.device);
  }

  get hasServed(): boolean {
    return this.#isReady;
  }

  get isOwner(): boolean {
    return this.volume.isOwner || this.#resizing !== undefined;
  }

  onOwnershipChange(changed: (() => void) | undefined): void {
    this.#ownershipChanged = changed;
  }

  /** How the last hook failed, for the status. */
  noteHook(problem: string | undefined): void {
    this.#hookProblem = problem;
  }

  get wasOwner(): boolean {
    return this.volume.wasOwner;
  }

  get device(): BlockDevice {
    assert(this.#device, 'the device is used only after `ready`');
    return this.#device;
  }

  get state(): VolumeState {
    return this.#failure ? 'failed' : this.volume.state;
  }

  status(): VolumeStatus {
    const own = this.volume.status();
    const status = this.#hookProblem
      ? { ...own, warnings: [this.#hookProblem, ...(own.warnings ?? [])] }
      : own;
    return this.#failure ? { ...status, state: 'failed', problem: this.#failure.message } : status;
  }

  /** For an action. Throws while it starts, or is being resized. */
  get serving(): Volume {
    this.#checkNotResizing();
    if (this.#isReady) return this.volume;
    const problem = this.status().problem ?? '';
    throw new BelayError('NO_LEASE', `${this.values.name} is still starting. ${problem}`.trim());
  }

  async drain(): Promise<void> {
    await this.serving.drain();
  }

  /** With `sizeBytes`, it has the store grow its file first. */
  async grow(sizeBytes?: number): Promise<void> {
    // On a host that does not own the volume this fails, before the store is asked.
    await this.serving.grow();
    if (sizeBytes === undefined) return;
    if (!(await this.source.enlarge?.(sizeBytes))) {
      refuse(
        `--size is for a file behind \`belay store\`, and ${this.source.uri} is none. Make it larger with its own tool, and run \`belay grow\` without --size.`,
      );
    }
    await this.volume.grow();
  }

  changeCircle(change: CircleChange): Promise<void> {
    return this.volume.changeCircle(change);
  }

  async set(changes: Partial<VolumeValues>): Promise<void> {
    this.#checkNotResizing();
    const values = { ...this.values, ...changes };
    checkVolume(values);
    checkFleetChoice(values, this.hooks.fleet !== undefined);
    if (
      values['cache-size'] === this.values['cache-size'] &&
      values['log-size'] === this.values['log-size']
    ) {
      this.volume.set(tunablesOf(values));
      this.values = values;
      return;
    }
    const { serving } = this;
    if (values.standby)
      refuse('With --standby, change the size in the settings, and restart the hosts one after the other.');
    const resized = this.#resize(serving, values).finally(() => {
      this.#resizing = undefined;
      if (!this.isOwner) this.#ownershipChanged?.();
    });
    this.#resizing = Promise.allSettled([resized]);
    await resized;
  }

  /** Drains and releases a volume that serves, and closes any other. Rejects if dirty data stays behind. */
  async stop(how?: { forRestart: boolean }): Promise<void> {
    await this.#resizing;
    if (this.#isReady && !this.#failure) return this.volume.stop(how);
    const { hasOwnDirtyData } = this.volume;
    await this.volume.destroy();
    if (hasOwnDirtyData) throw notDrained(this.values);
  }

  destroy(): Promise<void> {
    return this.volume.destroy();
  }

  /** Each promotion of a standby has a cache of its own. */
  #followOwnership(): void {
    const { volume, values } = this;
    if (this.#resizing) return;
    if (volume.isOwner && values.standby && !values.share) this.#device = new SwitchableDevice(volume.device);
    this.#ownershipChanged?.();
  }

  #checkNotResizing(): void {
    if (!this.#resizing) return;
    throw new BelayError(
      'LOCKED',
      `The cache of ${this.values.name} is being resized. Try again afterwards.`,
    );
  }

  /** Drains while clients still run, so that they wait only for what they wrote meanwhile. */
  async #resize(former: Volume, wanted: VolumeValues): Promise<void> {
    await former.drain();
    const { replicas, witnesses, lineage } = this.status();
    const [replica, witness] = [replicas, witnesses].map((peers) => peers.map(({ address }) => address));
    const reopen = async (values: VolumeValues): Promise<void> => {
      const settings = volumeSettingsOf({
        ...values,
        replica,
        witness,
        'discard-dirty': false,
        'take-over': false,
      });
      this.volume = await Volume.open(this.host, this.source, settings, this.hooks);
      await this.volume.ready;
      if (this.volume.status().lineage !== lineage)
        throw new BelayError('FOREIGN', 'The disk changed meanwhile: unmount it, and attach again.');
      this.values = values;
    };
    let refusal: unknown;
    await this.#device!.replace(async () => {
      try {
        await former.stop();
        await reopen(wanted);
      } catch (error) {
        rethrowBug(error);
        refusal = error;
        await this.volume.destroy();
        await reopen(this.values).catch((second: unknown) => {
          rethrowBug(second);
          const message = `The cache did not open again. Restart \`belay serve\`. ${messageOf(second)}`;
          throw (this.#failure = new BelayError('IO', message));
        });
      }
      return this.volume.device;
    });
    if (refusal)
      throw new BelayError(
        'IO',
        `The cache stays at ${formatBytes(this.values['cache-size'])}. ${messageOf(refusal)}`,
      );
  }
}
