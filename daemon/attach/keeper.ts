import type { Socket } from 'node:net';
import { NOTICE_ANSWER_MS } from '../../nbd/server.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Logger } from '../../src/host/host.js';
import { systemClock } from '../../src/system/clock.js';
import { CONNECTIONS, type Export, type NbdDevices } from './devices.js';
import { findServer, negotiate, openSentinel } from './kernel-socket.js';
import { checkLineage } from './lineage.js';
import { type DeviceControl, openDeviceControl } from './netlink.js';

/** How long the kernel holds a device's I/O for a server that is away. */
const HOLD_SECONDS = 600;
const CHECK_PERIOD_MS = 250;
/** Just after a server has gone, it is looked for this often, and so many times. */
const [EAGER_PERIOD_MS, EAGER_CHECKS] = [40, 100];
/** The kernel sends a request again only at its timeout. So those that a planned stop may leave unanswered get this one. */
const SHORT_TIMEOUT_SECONDS = 1;
const SHORT_TIMEOUT_FOR_MS = NOTICE_ANSWER_MS + 2000;
/** A server goes on this long after the sentinel has closed, to answer requests that still have the long timeout. */
export const CLOSE_NOTICE_MS = 100;
/** With no word from the kernel, as in a container, it is offered connections this often. It drops those it does not need. */
const CHECKS_PER_BLIND_OFFER = 4;
/** NBD has no word for a disk that has grown, so the server is asked this often. */
const CHECKS_PER_SIZE = 40;
const MAX_SECTOR_BYTES = 4096;

/** Gives an attached device new connections whenever its own die. nbd-client's -persist fails the I/O meanwhile. */
export class Keeper {
  #stopped = false;
  #sentinel: Socket | undefined;
  #shortenedMs: number | undefined;
  #eagerChecks = 0;

  constructor(
    private readonly devices: NbdDevices,
    private readonly device: string,
    private readonly target: Export,
    private readonly control: DeviceControl,
    private readonly timeoutMs: number,
  ) {
    control.holdFor(HOLD_SECONDS);
    this.#restoreTimeout();
  }

  /** Undefined, with a warning, where the kernel cannot be asked. */
  static async open(
    devices: NbdDevices,
    device: string,
    target: Export,
    logger: Logger,
    timeoutMs: number,
  ): Promise<Keeper | undefined> {
    try {
      return new Keeper(
        devices,
        device,
        target,
        await openDeviceControl(Number(/\d+$/.exec(device))),
        timeoutMs,
      );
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
      if (systemClock.nowMs() - (this.#shortenedMs ?? Infinity) > SHORT_TIMEOUT_FOR_MS)
        this.#restoreTimeout();
      if (
        this.control.lostConnection() ||
        lost ||
        !this.#sentinel ||
        (isBlind && checks % CHECKS_PER_BLIND_OFFER === 0)
      ) {
        const problem = await this.#reconnect();
        if (problem && problem !== complaint)
          logger.warn(`${this.device} holds its I/O until it can reconnect: ${problem}.`);
        if (!problem && complaint) logger.info(`${this.device} is connected again.`);
        complaint = problem;
        lost = problem !== undefined;
      } else if (checks % CHECKS_PER_SIZE === 0) void this.followSize().catch(rethrowBug);
      await sleep(
        systemClock,
        this.#eagerChecks-- > 0 && !this.#sentinel ? EAGER_PERIOD_MS : CHECK_PERIOD_MS,
      );
    }
    this.#sentinel?.removeAllListeners('close').destroy();
    this.#stopped = true;
    this.control.close();
  }

  /** Resizes the device if the export has grown. */
  async followSize(): Promise<void> {
    this.#grow(await negotiate(await this.#server()));
  }

  /** For a keeper in the server's own process, which knows of the stop before any socket does. */
  stop(): void {
    this.#shortenTimeout();
    this.#stopped = true;
  }

  #shortenTimeout(): void {
    if (this.#stopped) return;
    this.#shortenedMs = systemClock.nowMs();
    this.#setTimeout(SHORT_TIMEOUT_SECONDS);
  }

  #restoreTimeout(): void {
    this.#shortenedMs = undefined;
    this.#setTimeout(Math.ceil(this.timeoutMs / 1000));
  }

  /** The device may have been detached a moment ago. */
  #setTimeout(seconds: number): void {
    try {
      if (this.devices.isAttached(this.device, this.target)) this.control.resendAfter(seconds);
    } catch (error) {
      rethrowBug(error);
    }
  }

  async #watch(server: Export): Promise<void> {
    const sentinel = await openSentinel(server);
    this.#sentinel?.removeAllListeners('close').destroy();
    // Closing this side tells the server that it may stop, so the timeout is shortened first.
    sentinel.prependListener('end', () => this.#shortenTimeout());
    this.#sentinel = sentinel.on('close', () => {
      this.#sentinel = undefined;
      this.#eagerChecks = EAGER_CHECKS;
      this.#shortenTimeout();
    });
  }

  async #server(): Promise<Export> {
    const { target } = this;
    return target.alternates?.length ? { ...target, address: (await findServer(target)).address } : target;
  }

  #grow({ sizeBytes, lineage }: { sizeBytes: number; lineage?: string }): void {
    const { devices, device, target } = this;
    if (this.#stopped || !devices.isAttached(device, target)) return;
    const wholeBytes = sizeBytes - (sizeBytes % MAX_SECTOR_BYTES);
    if (wholeBytes <= devices.sizeBytes(device)) return;
    checkLineage(devices, device, lineage, target);
    this.control.resize(wholeBytes);
  }

  async #reconnect(): Promise<string | undefined> {
    try {
      const { target } = this;
      const server = await this.#server();
      await this.#watch(server);
      if (this.#shortenedMs !== undefined && !this.#stopped) this.#restoreTimeout();
      for (let made = 0; made < CONNECTIONS; made++) {
        await negotiate(server, (descriptor, { sizeBytes, lineage }) => {
          if (sizeBytes < this.devices.sizeBytes(this.device)) {
            throw new BelayError(
              'FOREIGN',
              'the export is now smaller than the device, so it is another disk',
            );
          }
          checkLineage(this.devices, this.device, lineage, target);
          this.#grow({ sizeBytes, lineage });
          if (this.devices.isAttached(this.device, this.target)) this.control.offerSocket(descriptor);
        });
      }
    } catch (error) {
      rethrowBug(error);
      return messageOf(error);
    }
  }
}
