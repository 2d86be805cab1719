import { ReplicaService } from '../../../replica/service.js';
import type { VolumeSettings } from '../../../src/control/settings.js';
import { hasCode } from '../../../src/errors.js';
import { Volume } from '../../../volume/volume.js';
import { addressOf, ServeDaemon } from '../circle.js';
import { FAULTS } from '../faults.js';
import { copiesOf } from '../promises.js';
import type { SimSource } from '../source.js';
import { Trial } from '../trial.js';
import type { Machine, World } from '../world.js';
import { STANDBY_FAULTS } from './faults.js';
import { StandbyOperator } from './operator.js';

/** `belay serve --standby`. It counts as ready while it owns the volume. */
export class StandbyDaemon extends ServeDaemon {
  declare onOwnership: () => void;
  /** Its clients keep the device of its last promotion. */
  declare lastDevice;
  declare hasLostVolume: boolean | undefined;

  override get device() {
    return this.lastDevice;
  }

  protected override becomeReady(): void {}

  protected override async open(source: SimSource): Promise<Volume> {
    const { host } = this.process;
    const address = addressOf(this.machine);
    const service = ReplicaService.on(host, await host.transport.listen(address));
    service.setStandby(this.settings.name, undefined);
    service.offer();
    const ownershipChanged = (): void => {
      if (!this.alive) return;
      this.isReady = this.replicator!.isOwner;
      if (this.isReady) this.lastDevice = this.replicator!.device;
      else this.hasLostVolume = true;
      this.onOwnership();
    };
    return Volume.open(host, source.connector(this.process), this.settings, {
      standby: { service, address },
      ownershipChanged,
    });
  }
}

/** A trial in which every host runs one command, and one of them owns the volume. `home` is the last owner's machine. */
export class StandbyTrial extends Trial {
  override readonly operator = new StandbyOperator(this);
  private lineage: string | undefined;

  constructor(world: World, plan) {
    super(world, plan);
    this.circle.Daemon = StandbyDaemon;
    this.hasHadReplica = true;
    this.promises.wasEverAlone = false;
    this.promises.replicate(plan.settings.replication);
    for (const host of this.hosts)
      host.onPowerCut.push(() => {
        if (host !== this.owner?.machine) this.promises.replicaLostPower(this.owner?.status());
      });
  }

  get standbys(): StandbyDaemon[] {
    return this.running.filter((daemon) => !daemon.isReady && !daemon.stopping);
  }

  /** What would strike the owner strikes a standby instead, now and then. */
  override inject(name: string) {
    const { home, dice } = this;
    if (name in STANDBY_FAULTS) return STANDBY_FAULTS[name].inject(this);
    if (!['rival', 'blackout', 'zombie'].includes(name) && dice.chance(0.3))
      this.home = dice.pick(this.hosts);
    const repair = FAULTS[name].inject(this);
    this.home = home;
    return repair;
  }

  override serve(machine: Machine, overrides?: Partial<VolumeSettings>): void {
    const replicas = [...this.hosts, ...this.circle.replicas].map(addressOf);
    const daemon: StandbyDaemon = this.circle.serve(machine, { standby: true, replicas, ...overrides });
    this.sourceStandsAlone = false;
    this.ambush(daemon.process, 80);
    daemon.process.onExit(() => daemon.isReady && this.promises.ownerEnded(daemon.status()!));
    daemon.onOwnership = () => (daemon.isReady ? this.crown(daemon) : this.demote(daemon));
  }

  /** A standby may serve by the time that the stop has ended. */
  override async stop(daemon: StandbyDaemon): Promise<void> {
    const startedAt = this.history.tick();
    const wasOwner = daemon.isReady && daemon.status()!.state !== 'holding';
    await daemon.stop();
    if (!wasOwner || daemon.replicator!.context.folder.record.state !== 'released') return;
    this.world.reach('the volume was released');
    this.audit.expectClean('a stop', startedAt);
    this.history.flushed(startedAt);
  }

  override tune(changes): void {
    super.tune(changes);
    for (const daemon of this.standbys) daemon.replicator?.set(changes);
  }

  override get copyHolders(): Machine[] {
    return [...this.peers, ...this.hosts.filter((host) => host !== this.owner?.machine)];
  }

  protected override excuses(daemon: StandbyDaemon, error: unknown, waitedMs: number): boolean {
    return (
      (daemon.hasLostVolume && hasCode(error, 'CLOSED', 'FENCED')) || super.excuses(daemon, error, waitedMs)
    );
  }

  private crown(daemon: StandbyDaemon): void {
    const { world, promises, workload, dice } = this;
    const status = daemon.status()!;
    world.note(daemon.process.name, 'owns the volume');
    if (this.owner && daemon.machine !== this.home && status.dirtyBytes > 0)
      world.reach('a standby was promoted with dirty data');
    if (this.owner?.alive && this.owner.isReady) promises.ownerEnded(this.owner.status()!);
    if (daemon.machine !== this.home || this.isHomeless) this.inherit(daemon.machine);
    // A mounted file system is reconnected within a lineage, so then nothing at all may be lost.
    const lineage = status.lineage!.split('.').slice(0, 2).join('.');
    const goesOn = lineage === this.lineage;
    if (goesOn && this.owner?.machine !== daemon.machine) world.reach('a lineage outlasted a failover');
    this.lineage = lineage;
    this.owner = daemon;
    this.expectSize(daemon);
    promises.wasEverAlone ||= copiesOf(status) === 0;
    promises.handOver(goesOn && promises.harmed.size === 0 && !this.wasUsedDirectly);
    this.wasUsedDirectly = false;
    daemon.process.after(0, () => daemon.replicator!.set(this.circle.settings));
    if (dice.chance(0.7)) daemon.process.after(0, () => void workload.read(daemon));
    if (!this.operator.isCalm) workload.burst(daemon, dice.below(6));
  }

  private demote(daemon: StandbyDaemon): void {
    this.world.note(daemon.process.name, 'owns the volume no more');
    if (daemon !== this.owner) this.world.reach('a former owner became a standby without a restart');
  }
}
