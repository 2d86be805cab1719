import { FleetMember } from '../../daemon/fleet-member.js';
import type { ReplicaTarget } from '../../replica/target.js';
import { VOLUME_DEFAULTS, type VolumeSettings } from '../../src/control/settings.js';
import type { HeldVolumeStatus, VolumeStatus } from '../../src/control/status.js';
import { messageOf, rethrowBug } from '../../src/errors.js';
import type { PeerServer } from '../../src/host/transport.js';
import type { SourceConnector } from '../../src/source/connector.js';
import { KIB, MIB } from '../../src/util/units.js';
import { openReplicaTarget } from '../../volume/replica-successor.js';
import { Volume } from '../../volume/volume.js';
import type { SimProcess } from './process.js';
import type { SimSource } from './source.js';
import type { Machine, World } from './world.js';

export const CACHE_PATH = '/cache';
export const TARGET_PATH = '/replica';
export const VOLUME_NAME = 'vol';

export function addressOf(machine: Machine): string {
  return `${machine.name}:10810`;
}

/** A daemon: like the real ones, it exits when it cannot start, and when it has stopped. */
abstract class Daemon {
  isReady = false;
  stopping = false;
  /** Why it exited by itself. */
  error: Error | undefined;
  /** Never settles if the process is killed first. */
  ready!: Promise<void>;
  readonly process: SimProcess;
  protected readonly fleet: FleetMember | undefined;
  /** Called in the turn in which it becomes ready. */
  onReady: (() => void) | undefined;

  constructor(readonly machine: Machine) {
    this.process = machine.start();
    const etcd = this.process.world.etcd?.clientOf(this.process);
    this.fleet = etcd && new FleetMember(this.process.host, etcd, '', addressOf(machine));
  }

  get alive(): boolean {
    return this.process.alive;
  }

  /** SIGTERM. */
  stop(how?): Promise<void> {
    this.stopping = true;
    this.process.world.note(this.process.name, 'is told to stop');
    return this.step(() => this.close(how)).then(() => this.process.kill());
  }

  protected abstract close(how?): Promise<void>;

  protected launch(open: () => Promise<void>): void {
    this.ready = this.step(open).then(() => {
      this.process.world.note(this.process.name, 'is ready');
      this.becomeReady();
    });
    this.ready.catch(rethrowBug);
  }

  protected becomeReady(): void {
    this.isReady = true;
    this.onReady?.();
  }

  private step(work: () => Promise<void>): Promise<void> {
    return this.process.call(work).catch((error) => {
      this.process.world.note(this.process.name, `fails: ${messageOf(error)}`);
      this.error = error;
      this.process.kill();
      throw error;
    });
  }
}

/** `belay serve`. */
export class ServeDaemon extends Daemon {
  replicator: Volume | undefined;

  constructor(
    machine: Machine,
    source: SimSource,
    readonly settings: VolumeSettings,
  ) {
    super(machine);
    this.process.world.note(this.process.name, `serves${settings.discardDirty ? ', discarding' : ''}`);
    this.launch(async () => {
      this.replicator = await this.open(source);
      try {
        await this.replicator.ready;
      } catch (error) {
        await this.replicator.destroy();
        throw error;
      }
    });
  }

  get device() {
    return this.replicator!.device;
  }

  status(): VolumeStatus | undefined {
    return this.replicator?.status();
  }

  protected open(source: SimSource): Promise<Volume> {
    const { fleet, process, settings } = this;
    void fleet?.announceVolumes(() => [{ name: settings.name, state: this.replicator?.state ?? 'starting' }]);
    return Volume.open(process.host, source.connector(process), settings, { fleet });
  }

  protected async close(how?): Promise<void> {
    await this.replicator?.stop(how);
  }
}

/** `belay replica`. */
export class TargetDaemon extends Daemon {
  target: ReplicaTarget | undefined;
  private server: PeerServer | undefined;

  constructor(machine: Machine, source: SimSource, capacityBytes: number) {
    super(machine);
    const { host } = this.process;
    const resolveSource = (): SourceConnector => source.connector(this.process);
    this.launch(async () => {
      this.server = await host.transport.listen(addressOf(machine));
      const settings = { path: TARGET_PATH, capacityBytes };
      this.target = await openReplicaTarget(host, this.server, settings, {
        resolveSource,
        etcd: this.fleet?.etcd,
      });
      if (this.fleet) await this.fleet.offerTarget(this.target, addressOf(machine));
    });
  }

  status(): HeldVolumeStatus | undefined {
    return this.target?.status().volumes[0];
  }

  protected async close(): Promise<void> {
    if (this.fleet) await this.fleet.withdrawTarget();
    await this.target?.stop();
    await this.server?.close();
  }
}

export interface CircleOptions {
  /** Machine names. The source is on `storage`. */
  readonly replicas?: readonly string[];
  readonly witnesses?: readonly string[];
  readonly settings?: Partial<VolumeSettings>;
  readonly replicaCapacityBytes?: number;
}

/** One volume's daemons. Each machine runs at most one of each kind, and the maps hold the latest. */
export class Circle {
  readonly servers = new Map<Machine, ServeDaemon>();
  readonly targets = new Map<Machine, TargetDaemon>();
  Daemon = ServeDaemon;
  /** The flags of the next `serve`. */
  replicas: Machine[];
  witnesses: Machine[];
  settings: Partial<VolumeSettings>;
  private readonly replicaCapacityBytes: number;

  constructor(
    readonly world: World,
    readonly source: SimSource,
    options: CircleOptions,
  ) {
    this.replicas = (options.replicas ?? []).map((name) => world.machine(name));
    this.witnesses = (options.witnesses ?? []).map((name) => world.machine(name));
    this.settings = options.settings ?? {};
    this.replicaCapacityBytes = options.replicaCapacityBytes ?? 4 * MIB;
  }

  get voters(): Machine[] {
    return [...this.replicas, ...this.witnesses];
  }

  startTarget(machine: Machine, witness = this.witnesses.includes(machine)): TargetDaemon {
    const daemon = new TargetDaemon(machine, this.source, witness ? 0 : this.replicaCapacityBytes);
    this.targets.set(machine, daemon);
    return daemon;
  }

  serve(machine: Machine, overrides: Partial<VolumeSettings> = {}): ServeDaemon {
    const daemon = new this.Daemon(machine, this.source, {
      ...VOLUME_DEFAULTS,
      name: VOLUME_NAME,
      cachePath: CACHE_PATH,
      cacheBytes: 256 * KIB,
      replicas: this.world.etcd ? [] : this.replicas.map(addressOf),
      witnesses: this.witnesses.map(addressOf),
      ...this.settings,
      ...overrides,
    });
    this.servers.set(machine, daemon);
    return daemon;
  }
}
