import { progressReporter } from '../admin/progress.js';
import { NbdServer, type NbdServerOptions } from '../nbd/server.js';
import type { TlsCredentials } from '../nbd/tls.js';
import { localNbdUri } from '../nbd/uri.js';
import type { VolumeValues } from '../settings/volumes.js';
import { volumeConnectorOf } from '../sources/connect.js';
import { fenceCommandOf } from '../sources/fence-command.js';
import { assert, BelayError, hasCode, messageOf, rethrowBug } from '../src/errors.js';
import { within } from '../src/host/clock.js';
import type { Host, Logger } from '../src/host/host.js';
import { parseAddress } from '../src/net/address.js';
import { Mutex } from '../src/util/mutex.js';
import { formatBytes } from '../src/util/units.js';
import { Waiters } from '../src/util/waiters.js';
import { volumeActions, watchDrain } from './actions.js';
import { CLOSE_NOTICE_MS } from './attach/keeper.js';
import type { Daemon } from './daemon.js';
import type { Peering } from './peering.js';
import type { Plan } from './plan.js';
import type { ServedVolume } from './served-volume.js';
import { Snapshots } from './snapshots.js';
import { planVolumes } from './volume-changes.js';
import { VolumeFront } from './volume-front.js';
import { type SlotState, VolumeSlot } from './volume-slot.js';

/** How long `ready` waits for volumes that are still on their way, once one is served. */
const READY_GRACE_MS = 30_000;
const MAX_FORMER_VOLUMES = 4096;

/** The set of volumes of `belay serve`, and the ways in to them. */
export class Serving {
  /** It never moves on by itself, or a client that reconnects would write to another disk. */
  defaultExport: string | undefined;
  #isOpen = false;
  #isStopping = false;
  readonly #slots = new Map<string, VolumeSlot>();
  readonly #fronts = new Map<string, VolumeFront>();
  /** The circles of the volumes that were removed, for `belay forget`. Oldest first. */
  readonly #formerPeers = new Map<string, string[]>();
  readonly #waiters = new Waiters();
  readonly #options: NbdServerOptions & { logger: Logger };
  readonly #server: NbdServer;
  readonly #attaching = new Mutex();

  constructor(
    private readonly daemon: Daemon,
    private readonly peering: Peering,
    private readonly first: readonly VolumeValues[],
    tls: TlsCredentials | undefined,
    private readonly fenceCommand: string | undefined,
  ) {
    const { log, admin } = daemon;
    this.#options = {
      logger: log,
      onLatency: (name, command, ms) => admin.observeLatency(name, command, ms),
    };
    this.#server = new NbdServer({
      ...this.#options,
      tls,
      defaultExport: () => this.defaultExport,
      closeNoticeMs: CLOSE_NOTICE_MS,
    });
    if (first.length === 1) this.defaultExport = first[0].name;
    const uriOf = (name: string): string =>
      localNbdUri(parseAddress(daemon.addresses.nbd!), name, tls !== undefined);
    const snapshots = new Snapshots(daemon.host.clock, this.#server, uriOf);
    daemon.volumes = () => this.#all().map((slot) => slot.status());
    daemon.formerPeersOf = (name) => this.#formerPeers.get(name);
    daemon.offer(volumeActions(() => (this.#isOpen ? this.#all() : undefined), this.#fronts, snapshots, log));
  }

  /** The port and the URIs come first: a mistake there must not cost an epoch. */
  async open(address: string): Promise<void> {
    const { addresses, fleet, log, trust } = this.daemon;
    for (const values of this.first) volumeConnectorOf(values, trust.sources, log);
    addresses.nbd = await this.#server.listen(address);
    await fleet?.announceVolumes(() =>
      !this.#isOpen
        ? this.first.map(({ name }) => ({ name, state: 'starting' }))
        : this.#all().map(({ values: { name }, state }) => ({
            name,
            state: 'volume' in state ? state.volume.state : state.is === 'opening' ? 'starting' : 'stopped',
          })),
    );
    for (const values of this.first) this.add(values);
    this.#isOpen = true;
    if (this.first.length === 0)
      log.warn('No volume is configured. Add a [[volume]] table, and run `belay reload`.');
  }

  /** Starts the volume in the background, and exports it as soon as it is ready. */
  add(values: VolumeValues): void {
    assert(!this.#slots.has(values.name), 'a name has one volume');
    const { daemon, peering } = this;
    const isAlone = (): boolean => Math.max(this.first.length, this.#slots.size) === 1;
    const logger = isAlone() && !this.#isOpen ? daemon.log : daemon.log.about(values.name);
    const host = { ...daemon.host, logger };
    const slot = new VolumeSlot(values, {
      host,
      source: volumeConnectorOf(values, daemon.trust.sources, logger),
      hooks: {
        fleet: daemon.fleet,
        fenceCommand: fenceCommandOf(this.fenceCommand, logger),
        share: values.share ? peering.sharingOf(values) : undefined,
        standby: values.standby ? peering.standby : undefined,
        openCleanReader: peering.readCacheOf(values),
      },
      guard: daemon.guardOf(values.cache, host),
      isAlone,
      export: (volume) => this.#export(volume, host),
      changed: () => this.#waiters.check(),
    });
    this.#slots.set(values.name, slot);
  }

  /** Detaches, drains and releases one volume. If its device is in use, it rejects and the volume goes on. */
  async remove(name: string): Promise<void> {
    const slot = this.#slots.get(name);
    if (!slot) return;
    // While clients still run, so that a source that takes nothing costs no service.
    if (slot.state.is === 'serving' && slot.volume.isOwner) await slot.volume.drain();
    await slot.cancelStart();
    const front = this.#fronts.get(name);
    await front?.demote();
    await front?.attachment?.detach().catch((error: unknown) => {
      front.resume();
      throw error;
    });
    await front?.close();
    this.#fronts.delete(name);
    this.#notePeers(slot);
    await slot.stop();
    this.#slots.delete(name);
    if (this.defaultExport === name) this.defaultExport = undefined;
  }

  /** What it takes to serve these volumes, and no others. */
  plan(wanted: readonly VolumeValues[], defaultExport: string | undefined): Plan {
    this.#checkNotStopping();
    const { daemon, peering } = this;
    for (const values of wanted) volumeConnectorOf(values, daemon.trust.sources, daemon.log);
    const plan = planVolumes(
      {
        slots: this.#all(),
        canServe: (values) => peering.canServe(values),
        start: (values) => this.#start(values),
        remove: (name) => this.remove(name),
        abandon: (name) => this.#abandon(name),
      },
      wanted,
    );
    if (defaultExport !== undefined && defaultExport !== this.defaultExport) {
      const change = `give the empty export name to ${defaultExport}`;
      plan.steps.push({ change, apply: () => void (this.defaultExport = defaultExport) });
    }
    return plan;
  }

  /** Resolves once a volume is served, and the others have had their chance. Rejects if all have failed. */
  async ready(): Promise<void> {
    const count = (...states: SlotState['is'][]): number =>
      this.#all().filter(({ state }) => states.includes(state.is)).length;
    await this.#waiters.until(() => count('serving') > 0 || count('failed') === this.#slots.size);
    if (count('serving') === 0 && this.#slots.size > 0) throw this.#failure();
    const settled = this.#waiters.until(() => count('opening', 'starting') === 0);
    await within(this.daemon.host.clock, READY_GRACE_MS, settled).catch(rethrowBug);
  }

  /** Stops the applications, and detaches every device, or none. Resolves to why it cannot. */
  async detach(): Promise<string | undefined> {
    this.#isStopping = true;
    for (const slot of this.#all()) void slot.cancelStart();
    await this.#attaching.last;
    const fronts = [...this.#fronts.values()];
    await Promise.all(fronts.map((front) => front.demote()));
    try {
      for (const front of fronts) await front.attachment?.checkUnused();
      for (const front of fronts) await front.attachment?.detach();
    } catch (error) {
      rethrowBug(error);
      return messageOf(error);
    }
  }

  /** Rejects if a volume could not be drained, once the others have been. */
  async stop(forRestart = false): Promise<void> {
    for (const slot of this.#all()) void slot.cancelStart();
    await this.#attaching.last;
    await Promise.all([this.#server, ...this.#fronts.values()].map((each) => each.close()));
    const { log } = this.daemon;
    const owned = this.#served().filter(({ isOwner }) => isOwner);
    const dirtyBytes = owned.reduce((sum, volume) => sum + volume.status().dirtyBytes, 0);
    if (dirtyBytes > 0 && !forRestart)
      log.info(
        `Stopping, with ${formatBytes(dirtyBytes)} to drain. Another signal stops at once, and keeps it in the cache.`,
      );
    const stopping = Promise.allSettled(this.#all().map((slot) => slot.stop({ forRestart })));
    await watchDrain(
      owned,
      () => stopping,
      progressReporter((line) => log.info(`Draining: ${line}.`)),
    );
    const failures = (await stopping).flatMap((outcome): unknown[] =>
      outcome.status === 'rejected' ? [outcome.reason] : [],
    );
    failures.forEach(rethrowBug);
    if (failures.length > 0) throw new BelayError('IO', failures.map(messageOf).join('\n'));
  }

  /** Drains first, while clients still run, so that the next start has little to read. */
  async stopForRestart(): Promise<void> {
    this.#isStopping = true;
    await Promise.all(this.#served().map((volume) => volume.drain().catch(rethrowBug)));
    await this.stop(true);
  }

  async destroy(): Promise<void> {
    await Promise.all(this.#all().map((slot) => slot.destroy()));
  }

  #notePeers(slot: VolumeSlot): void {
    const { name, replicas, witnesses } = slot.status();
    const former = this.#formerPeers;
    const peers = [...replicas, ...witnesses].map(({ address }) => address);
    former.delete(name);
    former.set(name, peers);
    if (former.size > MAX_FORMER_VOLUMES) former.delete(former.keys().next().value!);
  }

  #checkNotStopping(): void {
    if (this.#isStopping) throw new BelayError('LOCKED', 'The daemon is stopping.');
  }

  async #start(values: VolumeValues): Promise<void> {
    this.#checkNotStopping();
    if (values.standby) this.peering.standby!.service.setStandby(values.name, undefined);
    this.add(values);
    const slot = this.#slots.get(values.name)!;
    const settled = this.#waiters.until(() => !['opening', 'starting'].includes(slot.state.is));
    await within(this.daemon.host.clock, READY_GRACE_MS, settled).catch(rethrowBug);
    if (slot.state.is === 'serving') return;
    const { problem = 'it is preparing its cache and its replicas' } = slot.status();
    throw new BelayError('IO', `${values.name} is not served yet: ${problem}`);
  }

  async #abandon(name: string): Promise<void> {
    const slot = this.#slots.get(name);
    await slot?.cancelStart();
    // It may have come to serve since the plan was made.
    if (slot?.state.is === 'serving') return this.remove(name);
    await slot?.destroy();
    this.#fronts.delete(name);
    this.#slots.delete(name);
  }

  #all(): VolumeSlot[] {
    return [...this.#slots.values()];
  }

  #served(): ServedVolume[] {
    return this.#all().flatMap(({ state }) => (state.is === 'serving' ? state.volume : []));
  }

  #failure(): Error {
    const failed = this.#all().flatMap(({ values: { name }, state }) =>
      'error' in state ? { name, error: state.error } : [],
    );
    if (failed.length === 1) return failed[0].error;
    const code = failed.every(({ error }) => hasCode(error, 'BAD_SETTING')) ? 'BAD_SETTING' : 'IO';
    return new BelayError(code, failed.map(({ name, error }) => `${name}: ${error.message}`).join('\n'));
  }

  async #export(volume: ServedVolume, host: Host): Promise<void> {
    const parts = { host, server: this.#server, options: this.#options, attaching: this.#attaching };
    const front = new VolumeFront(volume, parts);
    this.#fronts.set(volume.values.name, front);
    await front.open();
  }
}
