import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { NbdServer, type NbdServerOptions } from '../nbd/server.js';
import type { VolumeValues } from '../settings/volumes.js';
import type { BlockDevice } from '../src/block-device.js';
import type { Logger } from '../src/host/host.js';
import { type Export, NbdDevices } from './attach/devices.js';
import { Keeper } from './attach/keeper.js';
import { describeLineage } from './attach/lineage.js';

/** The kernel must not give up on a request before the replicator does. */
const KERNEL_TIMEOUT_MARGIN_MS = 5000;

function targetOf(devices: NbdDevices, { cache, name }: VolumeValues): Export {
  const socket = `${createHash('sha256').update(`${cache}\0${name}`).digest('hex').slice(0, 16)}.sock`;
  return { address: `unix:${join(devices.runFolder(), socket)}`, name };
}

/** `serve --attach`. The kernel connects through a socket that only root can reach, so it needs no TLS. */
export class Attachment {
  private constructor(
    readonly device: string,
    private readonly devices: NbdDevices,
    private readonly target: Export,
    private readonly server: NbdServer,
    readonly keeper: Keeper | undefined,
  ) {}

  /** Takes up the device that an earlier run left, if there is one. */
  static async open(
    values: VolumeValues,
    wanted: string,
    disk: BlockDevice,
    lineage: string | undefined,
    options: NbdServerOptions & { logger: Logger },
  ): Promise<Attachment> {
    const devices = new NbdDevices();
    const target = targetOf(devices, values);
    const timeoutMs = values['io-timeout'] + KERNEL_TIMEOUT_MARGIN_MS;
    const server = new NbdServer(options);
    server.add(target.name, disk, { description: describeLineage(lineage) });
    await server.listen(target.address);
    try {
      const device = devices.choose(wanted, target);
      const resumed = devices.isAttached(device, target);
      if (!resumed) {
        await devices.connect(device, target, {
          blockBytes: Number(values['block-size']),
          timeoutMs,
          lineage,
        });
      }
      const keeper = await Keeper.open(devices, device, target, options.logger, timeoutMs);
      void keeper?.run(options.logger);
      // Otherwise the keeper says why the device stays cut off.
      if (devices.lineageOf(device) === lineage)
        options.logger.info(`${resumed ? 'Resumed' : 'Attached'} ${values.name} as ${device}.`);
      return new Attachment(device, devices, target, server, keeper);
    } catch (error) {
      server.destroy();
      throw error;
    }
  }

  /** For a standby: a device that an earlier run left holds its I/O for a disk that has moved on. */
  static async cutOffStale(values: VolumeValues): Promise<void> {
    if (!values.attach) return;
    const devices = new NbdDevices();
    const device = devices.find(targetOf(devices, values));
    if (device) await devices.disconnect(device, true);
  }

  /** Detaches the device even if it is in use. Its I/O fails from then on. */
  async cutOff(): Promise<void> {
    this.keeper?.stop();
    try {
      if (this.devices.isAttached(this.device, this.target)) await this.devices.disconnect(this.device, true);
    } finally {
      this.server.destroy();
    }
  }

  /** Rejects if the device is in use. */
  async checkUnused(): Promise<void> {
    if (this.devices.isAttached(this.device, this.target)) await this.devices.flushUnclaimed(this.device);
  }

  async detach(): Promise<void> {
    if (this.devices.isAttached(this.device, this.target)) await this.devices.disconnect(this.device, false);
  }

  /** A device that is still attached holds its I/O for the next start. */
  async close(): Promise<void> {
    this.keeper?.stop();
    await this.server.close();
  }
}
