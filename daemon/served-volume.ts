import {
  checkFleetChoice,
  checkVolume,
  tunablesOf,
  volumeSettingsOf,
  type VolumeValues,
} from '../settings/volumes.js';
import type { BlockDevice } from '../src/block-device.js';
import type { CircleChange } from '../src/control/settings.js';
import type { Progress, VerifyReport, VolumeState, VolumeStatus } from '../src/control/status.js';
import { assert, BelayError, messageOf, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { formatBytes } from '../src/util/units.js';
import type { HandoverReport } from '../volume/sharing.js';
import { Volume, type VolumeHooks } from '../volume/volume.js';
import { SwitchableDevice } from './switchable-device.js';

export function notDrained({ name, cache }: VolumeValues): BelayError {
  return new BelayError('CLOSED', `${name} was not serving, so its dirty data is still in ${cache}.`);
}

/** One volume of `belay serve`. It outlives its `Volume`, which a change of the cache's size replaces. */
export class ServedVolume {
  #device: SwitchableDevice | undefined;
  #resizing: Promise<unknown> | undefined;
  /** Why a resize could open the cache at neither size. */
  #failure: BelayError | undefined;

  private constructor(
    private readonly host: Host,
    private readonly source: SourceConnector,
    private readonly hooks: VolumeHooks,
    public values: VolumeValues,
    private volume: Volume,
  ) {}

  static async open(
    host: Host,
    source: SourceConnector,
    hooks: VolumeHooks,
    values: VolumeValues,
  ): Promise<ServedVolume> {
    const volume = await Volume.open(host, source, volumeSettingsOf(values), hooks);
    return new ServedVolume(host, source, hooks, values, volume);
  }

  /** Call it at once. After a rejection, `destroy`. */
  async ready(): Promise<void> {
    await this.volume.ready;
    this.#device ??= new SwitchableDevice(this.volume.device);
  }

  get hasServed(): boolean {
    return this.#device !== undefined;
  }

  get device(): BlockDevice {
    assert(this.#device, 'the device is used only after `ready`');
    return this.#device;
  }

  get state(): VolumeState {
    return this.#failure ? 'failed' : this.volume.state;
  }

  status(): VolumeStatus {
    const status = this.volume.status();
    return this.#failure ? { ...status, state: 'failed', problem: this.#failure.message } : status;
  }

  async drain(): Promise<void> {
    this.#checkServing();
    await this.volume.drain();
  }

  verify(onProgress: (progress: Progress) => void): Promise<VerifyReport> {
    this.#checkServing();
    return this.volume.verify(onProgress);
  }

  async handOver(to: string, onProgress: (progress: Progress) => void): Promise<HandoverReport> {
    this.#checkServing();
    return this.volume.handOver(to, onProgress);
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
    const resized = this.#resize(this.#checkServing(), values).finally(() => (this.#resizing = undefined));
    this.#resizing = Promise.allSettled([resized]);
    await resized;
  }

  /** Drains and releases a volume that serves, and closes any other. Rejects if dirty data stays behind. */
  async stop(): Promise<void> {
    await this.#resizing;
    if (this.#device && !this.#failure) return this.volume.stop();
    const { dirtyBytes } = this.status();
    await this.volume.destroy();
    if (dirtyBytes > 0) throw notDrained(this.values);
  }

  destroy(): Promise<void> {
    return this.volume.destroy();
  }

  #checkNotResizing(): void {
    if (!this.#resizing) return;
    throw new BelayError(
      'LOCKED',
      `The cache of ${this.values.name} is being resized. Try again afterwards.`,
    );
  }

  #checkServing(): SwitchableDevice {
    this.#checkNotResizing();
    if (this.#device) return this.#device;
    throw new BelayError(
      'NO_LEASE',
      `${this.values.name} is still starting. ${this.status().problem ?? ''}`.trim(),
    );
  }

  /** Drains while clients still run, so that they wait only for what they wrote meanwhile. */
  async #resize(device: SwitchableDevice, wanted: VolumeValues): Promise<void> {
    await this.volume.drain();
    const { replicas, witnesses, lineage } = this.status();
    const [replica, witness] = [replicas, witnesses].map((peers) => peers.map(({ address }) => address));
    const reopen = async (values: VolumeValues): Promise<void> => {
      const settings = volumeSettingsOf({ ...values, replica, witness, 'discard-dirty': false });
      this.volume = await Volume.open(this.host, this.source, settings, this.hooks);
      await this.volume.ready;
      if (this.volume.status().lineage !== lineage)
        throw new BelayError('FOREIGN', 'The disk changed meanwhile: unmount it, and attach again.');
      this.values = values;
    };
    let refusal: unknown;
    await device.replace(async () => {
      try {
        await this.volume.stop();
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
