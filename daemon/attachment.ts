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

/** `serve --attach`. The kernel connects through a socket that only root can reach, so it needs no TLS. */
export class Attachment {
  private constructor(
    private readonly device: string,
    private readonly devices: NbdDevices,
    private readonly target: Export,
    private readonly server: NbdServer,
    private readonly keeper: Keeper | undefined,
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
    const socket = `${createHash('sha256').update(`${values.cache}\0${values.name}`).digest('hex').slice(0, 16)}.sock`;
    const target = { address: `unix:${join(devices.runFolder(), socket)}`, name: values.name };
    const server = new NbdServer(options);
    server.add(target.name, disk, { description: describeLineage(lineage) });
    await server.listen(target.address);
    try {
      const device = devices.choose(wanted, target);
      const resumed = devices.isAttached(device, target);
      if (!resumed) {
        const timeoutMs = values['io-timeout'] + KERNEL_TIMEOUT_MARGIN_MS;
        await devices.connect(device, target, {
          blockBytes: Number(values['block-size']),
          timeoutMs,
          lineage,
        });
      }
      const keeper = await Keeper.open(devices, device, target, options.logger);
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
