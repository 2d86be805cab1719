import type { NbdServer, NbdServerOptions } from '../nbd/server.js';
import type { Progress } from '../src/control/status.js';
import { BelayError, explain, rethrowBug } from '../src/errors.js';
import { every, type Timer } from '../src/host/clock.js';
import type { Host, Logger } from '../src/host/host.js';
import { runShell } from '../src/system/shell.js';
import { Mutex } from '../src/util/mutex.js';
import type { HandoverReport } from '../volume/sharing.js';
import { describeLineage } from './attach/lineage.js';
import { Attachment } from './attachment.js';
import type { ServedVolume } from './served-volume.js';

const HOOK_TIMEOUT_MS = 300_000;
const LEASE_CHECK_MS = 250;

export interface FrontParts {
  readonly host: Host;
  readonly server: NbdServer;
  readonly options: NbdServerOptions & { logger: Logger };
  /** Shared by all volumes, or two would choose the same free device. */
  readonly attaching: Mutex;
}

/** The ways in to one volume: its export, its attached device, and the application that its hooks start and stop. */
export class VolumeFront {
  readonly #mutex = new Mutex();
  readonly #timer: Timer | undefined;
  #attachment: Attachment | undefined;
  #isExported = false;
  /** --on-promote has been started, and --on-demote not since. */
  #isPromoted = false;
  #hasLostVolume: boolean;
  #isStopping = false;
  #isHandingOver = false;
  #leasedMs = 0;

  constructor(
    private readonly volume: ServedVolume,
    private readonly parts: FrontParts,
  ) {
    this.#hasLostVolume = !volume.isOwner && volume.wasOwner;
    if (this.#followsOwner) this.#timer = every(parts.host.clock, LEASE_CHECK_MS, () => this.#checkLease());
  }

  /** Lets clients in, if this host may serve them. If it rejects, none is left in. */
  async open(): Promise<void> {
    const { volume } = this;
    try {
      if (volume.isOwner || !this.#followsOwner) await this.#mutex.take(() => this.#admitClients());
      else await Attachment.cutOffStale(volume.values);
    } catch (error) {
      await this.close();
      throw error;
    }
    volume.onOwnershipChange(() => this.#ownershipChanged());
    // The application may wait for this daemon's `ready`, so that does not wait for the hook.
    this.#follow();
  }

  async handOver(to: string | undefined, onProgress: (progress: Progress) => void): Promise<HandoverReport> {
    if (this.#isStopping) throw new BelayError('LOCKED', 'the volume is being stopped.');
    let hasDismissed = false;
    const dismissClients = async (): Promise<void> => {
      hasDismissed = this.#isHandingOver = true;
      const failure = await this.#stopApplication();
      if (failure) throw new BelayError('IO', `the handover was called off. ${failure}`);
      await this.#attachment?.detach();
      await this.#closeWaysIn();
    };
    try {
      return await this.volume.serving.handOver(to, onProgress, dismissClients);
    } finally {
      if (hasDismissed) {
        this.#isHandingOver = false;
        this.#follow();
      }
    }
  }

  /** Stops the application, while the volume still serves it. Resolves to how that failed, if it did. */
  demote(): Promise<string | undefined> {
    this.#isStopping = true;
    return this.#stopApplication();
  }

  /** Calls a stop off. */
  resume(): void {
    this.#isStopping = false;
    this.#follow();
  }

  get attachment(): Attachment | undefined {
    return this.#attachment;
  }

  /** A device that is still attached holds its I/O for the next start. */
  async close(): Promise<void> {
    this.#isStopping = true;
    this.#timer?.cancel();
    this.volume.onOwnershipChange(undefined);
    await this.parts.attaching.last;
    await this.#closeWaysIn();
  }

  /** A sharer has clients in every role. */
  get #followsOwner(): boolean {
    const { standby, share } = this.volume.values;
    return standby && !share;
  }

  /** The clients have been taken away, and nothing lets them in. */
  get #isDismissed(): boolean {
    return this.#isStopping || this.#isHandingOver;
  }

  #stopApplication(): Promise<string | undefined> {
    return this.#mutex.take(() => (this.#isPromoted ? this.#runHook('on-demote') : undefined));
  }

  #ownershipChanged(): void {
    if (!this.volume.isOwner) this.#hasLostVolume ||= this.#isPromoted;
    if (!this.volume.isOwner && this.#followsOwner) {
      this.#dropClients();
      // Before the hook, or an unmount would wait for I/O that the device holds.
      void this.#mutex.take(() => this.#cutOffDevice());
    }
    this.#follow();
  }

  #follow(): void {
    const { volume } = this;
    const step = async (): Promise<void> => {
      if (this.#hasLostVolume) {
        this.#hasLostVolume = false;
        await this.#runHook('on-demote');
      }
      if (!volume.isOwner || this.#isDismissed) return;
      await this.#admitClients();
      if (volume.isOwner && !this.#isPromoted && !this.#isDismissed) await this.#runHook('on-promote');
    };
    this.#mutex.take(step).catch((error: unknown) => {
      rethrowBug(error);
      this.#report(`The device could not be attached, so --on-promote has not run. ${explain(error)}`);
    });
  }

  async #admitClients(): Promise<void> {
    const { volume, parts } = this;
    const { values, device } = volume;
    const { attach } = values;
    this.#export();
    if (!attach || this.#attachment) return;
    await parts.attaching.take(async () => {
      this.#attachment = await Attachment.open(
        values,
        attach,
        device,
        volume.status().lineage,
        parts.options,
      );
    });
  }

  #export(): void {
    const { volume } = this;
    this.#leasedMs = this.parts.host.clock.nowMs();
    if (this.#isExported) return;
    this.#isExported = true;
    const description = describeLineage(volume.status().lineage);
    this.parts.server.add(volume.values.name, volume.device, { description });
  }

  /** With no answer, where an error would be final: a client sends its requests again to the next owner. */
  #dropClients(): void {
    if (this.#isExported) this.parts.server.drop(this.volume.values.name);
    this.#isExported = false;
  }

  /** An owner that is cut off cannot know that it has been replaced. Its clients must look elsewhere before they fail. */
  #checkLease(): void {
    const { volume } = this;
    if (!volume.isOwner || this.#isDismissed) return;
    if (volume.state !== 'holding') this.#export();
    else if (this.parts.host.clock.nowMs() - this.#leasedMs > volume.values['io-timeout'] / 2)
      this.#dropClients();
  }

  async #cutOffDevice(): Promise<void> {
    const attachment = this.#attachment;
    this.#attachment = undefined;
    await attachment?.cutOff().catch((error: unknown) => {
      rethrowBug(error);
      this.parts.host.logger.error(`The device could not be detached. ${explain(error)}`);
    });
  }

  async #closeWaysIn(): Promise<void> {
    const attachment = this.#attachment;
    this.#attachment = undefined;
    this.#isExported = false;
    await Promise.all([this.parts.server.remove(this.volume.values.name), attachment?.close()]);
  }

  async #runHook(flag: 'on-promote' | 'on-demote'): Promise<string | undefined> {
    const { volume } = this;
    const command = volume.values[flag];
    this.#isPromoted = flag === 'on-promote';
    if (command === undefined) return void this.#report(undefined);
    const { name, epoch } = volume.status();
    const facts = {
      HOOK_VOLUME: name,
      HOOK_EPOCH: String(epoch),
      HOOK_DEVICE: this.#attachment?.device ?? '',
    };
    this.parts.host.logger.info(`Running the --${flag} command.`);
    const failure = await runShell(command, facts, HOOK_TIMEOUT_MS);
    return this.#report(failure && `The --${flag} command ${failure}. Run it by hand to see why.`);
  }

  #report(problem: string | undefined): string | undefined {
    if (problem) this.parts.host.logger.error(problem);
    this.volume.noteHook(problem);
    return problem;
  }
}
