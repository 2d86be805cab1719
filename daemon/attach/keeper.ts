import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Logger } from '../../src/host/host.js';
import { systemClock } from '../../src/system/clock.js';
import { CONNECTIONS, type Export, type NbdDevices } from './devices.js';
import { negotiate } from './kernel-socket.js';
import { checkLineage } from './lineage.js';
import { type DeviceControl, openDeviceControl } from './netlink.js';

/** How long the kernel holds a device's I/O for a server that is away. */
const HOLD_SECONDS = 600;
const CHECK_PERIOD_MS = 250;
/** With no word from the kernel, as in a container, it is offered connections this often. It drops those it does not need. */
const CHECKS_PER_BLIND_OFFER = 4;

/** Gives an attached device new connections whenever its own die. nbd-client's -persist fails the I/O meanwhile. */
export class Keeper {
  #stopped = false;

  constructor(
    private readonly devices: NbdDevices,
    private readonly device: string,
    private readonly target: Export,
    private readonly control: DeviceControl,
  ) {
    control.holdFor(HOLD_SECONDS);
  }

  /** Undefined, with a warning, where the kernel cannot be asked. */
  static async open(
    devices: NbdDevices,
    device: string,
    target: Export,
    logger: Logger,
  ): Promise<Keeper | undefined> {
    try {
      return new Keeper(devices, device, target, await openDeviceControl(Number(/\d+$/.exec(device))));
    } catch (error) {
      rethrowBug(error);
      logger.warn(`${device} will not ride out a restart of its server. ${messageOf(error)}`);
    }
  }

  /** Resolves once the device is detached, or after `stop`. */
  async run(logger: Logger): Promise<void> {
    // They may have died before this process began.
    let lost = true;
    let complaint: string | undefined;
    const isBlind = !this.devices.hearsOfDeadConnections;
    for (let checks = 0; !this.#stopped && this.devices.isAttached(this.device, this.target); checks++) {
      if (this.control.lostConnection() || lost || (isBlind && checks % CHECKS_PER_BLIND_OFFER === 0)) {
        const problem = await this.#reconnect();
        if (problem && problem !== complaint)
          logger.warn(`${this.device} holds its I/O until it can reconnect: ${problem}.`);
        if (!problem && complaint) logger.info(`${this.device} is connected again.`);
        complaint = problem;
        lost = problem !== undefined;
      }
      await sleep(systemClock, CHECK_PERIOD_MS);
    }
    this.control.close();
  }

  stop(): void {
    this.#stopped = true;
  }

  async #reconnect(): Promise<string | undefined> {
    try {
      for (let made = 0; made < CONNECTIONS; made++) {
        await negotiate(this.target, (descriptor, { sizeBytes, lineage }) => {
          if (sizeBytes < this.devices.sizeBytes(this.device)) {
            throw new BelayError(
              'FOREIGN',
              'the export is now smaller than the device, so it is another disk',
            );
          }
          checkLineage(this.devices, this.device, lineage);
          if (this.devices.isAttached(this.device, this.target)) this.control.offerSocket(descriptor);
        });
      }
    } catch (error) {
      rethrowBug(error);
      return messageOf(error);
    }
  }
}
