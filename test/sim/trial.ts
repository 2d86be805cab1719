import type { Tunables, VolumeSettings } from '../../src/control/settings.js';
import { hasCode, rethrowBug } from '../../src/errors.js';
import { AckAudit } from './ack-audit.js';
import { addressOf, Circle, type ServeDaemon } from './circle.js';
import type { Dice } from './dice.js';
import { FAULTS } from './faults.js';
import { History, type Write } from './history.js';
import { logPagesOf } from './log-pages.js';
import { Operator } from './operator.js';
import { PAGE_BYTES, SECTOR_BYTES } from './pages.js';
import type { Plan } from './plan.js';
import type { SimProcess } from './process.js';
import { copiesOf, Promises } from './promises.js';
import { SourceAudit } from './source-audit.js';
import type { Repair } from './source-faults.js';
import type { SimSource, SourceOptions } from './source.js';
import { Violation } from './violation.js';
import { BLOCK_SECTORS, Workload } from './workload.js';
import type { Machine, World } from './world.js';

/** A replica comes to count, a takeover begins to flush, data is sent to the source, or the source changes. */
export type Moment = 'join' | 'takeover' | 'send' | 'write-back';

/** One volume under test: its daemons, their clients and operator, and the oracles that watch them all. */
export class Trial {
  readonly dice: Dice;
  readonly source: SimSource;
  readonly circle: Circle;
  readonly history: History;
  readonly promises: Promises;
  readonly audit: SourceAudit;
  readonly acks = new AckAudit(this);
  readonly workload: Workload;
  readonly operator = new Operator(this);
  /** Where replicators may run. */
  readonly hosts: Machine[];
  /** Every machine that has been a member. Their daemons are kept running. */
  readonly peers: Machine[] = [];
  /** Machines whose folders were lost, while the circle may still name those. */
  readonly emptied = new Set<Machine>();
  /** The last replicator to become ready, and its machine. */
  owner: ServeDaemon | undefined;
  home: Machine;
  ambushes = 0;
  /** What `belay grow` has last reported. */
  grownSectors = 0;
  /** Faults that wait for a moment. */
  readonly tripwires = new Map<Moment, () => void>();
  /** End the faults that stay until all faults stop. */
  readonly lastMends: (() => void)[] = [];
  /** A takeover has finished, and no replicator has started since. */
  sourceStandsAlone = false;
  private readonly harmedSinceEmptied = new Set<Machine>();
  protected wasUsedDirectly = false;
  protected hasHadReplica = false;
  private hasHadRival = false;

  constructor(
    readonly world: World,
    readonly plan: Plan,
    history = new History(plan.sectors),
  ) {
    const { firstSectors, sectors, fence, flushShare } = plan;
    this.dice = world.dice.fork();
    this.hosts = (plan.hosts ?? ['a', 'b', 'c']).map((name) => this.equip(world.machine(name)));
    this.home = this.hosts[0];
    const identity = plan.sourceHasIdentity ? undefined : null;
    this.source = this.makeSource({ sizeBytes: firstSectors * SECTOR_BYTES, fence, identity });
    this.source.latencyMs = this.dice.spread(0.2, 8);
    world.network.latencyMs = this.dice.spread(0.05, 2);
    this.circle = new Circle(world, this.source, plan);
    this.history = history;
    this.promises = new Promises(this.history);
    this.promises.replicate(plan.settings.replication);
    this.promises.wasEverAlone ||= plan.replicas.length === 0;
    this.audit = new SourceAudit(this.source, this.history, sectors);
    this.audit.writeBehind(0, sectors);
    this.audit.padLastBlock();
    this.workload = new Workload(this.dice.fork(), this.history, {
      firstSectors,
      flushShare,
      watch: (...write) => this.acks.watch(...write),
      excuses: (...failure) => this.excuses(...failure),
    });
    for (const machine of this.circle.voters) this.addPeer(machine);
    for (const host of this.hosts)
      host.onPowerCut.push(() => host === this.home && this.promises.ownerLostPower(this.owner?.status()));
    this.watchSource();
  }

  get running(): ServeDaemon[] {
    return [...this.circle.servers.values()].filter(({ alive }) => alive);
  }

  /** The machines that may hold a copy of the owner's log. */
  get copyHolders(): Machine[] {
    return this.peers;
  }

  get inSyncCopies(): Machine[] {
    const inSync = this.owner?.status()?.replicas.filter(({ state }) => state === 'in-sync') ?? [];
    return this.copyHolders.filter((machine) => inSync.some(({ address }) => address === addressOf(machine)));
  }

  /** The last owner's cache is gone. */
  get isHomeless(): boolean {
    return this.emptied.has(this.home);
  }

  /** A command may fail for any reason but a bug or a broken promise. */
  readonly expectOperatingError = (error: unknown): void => {
    if (error instanceof Violation) throw error;
    rethrowBug(error);
  };

  /** Returns what ends the fault. */
  inject(name: string): Repair | void {
    return FAULTS[name].inject(this);
  }

  later(delayMs: number, run: () => void): void {
    this.world.scheduler.after(delayMs, run);
  }

  /** A second fault that comes while the first still shows, and lasts long enough for a takeover. */
  followUp(delayMs: number, inject: (trial: Trial) => Repair | void): void {
    this.later(delayMs, () => {
      if (this.operator.isCalm) return;
      const repairs = [inject(this) ?? []].flat();
      if (repairs.length === 0) return;
      const repair = (): void => repairs.pop()?.();
      this.lastMends.push(repair);
      this.later(this.plan.settings.heartbeatTimeoutMs * this.dice.between(0.2, 2.5), repair);
    });
  }

  /** An operator's command, which may fail while faults go on. */
  command(what: string, run: (owner: ServeDaemon) => Promise<unknown>): void {
    const { owner } = this;
    if (!owner?.alive || owner.stopping) return;
    this.world.note('operator', `${what} on ${owner.process.name}`);
    owner.process.call(() => run(owner)).catch(this.expectOperatingError);
  }

  trip(moment: Moment): void {
    this.tripwires.get(moment)?.();
    this.tripwires.delete(moment);
  }

  addPeer(machine: Machine): void {
    if (this.peers.includes(machine)) return;
    this.peers.push(this.equip(machine));
    if (!machine.name.startsWith('r')) return;
    this.hasHadReplica = true;
    machine.onPowerCut.push(() => this.promises.replicaLostPower(this.owner?.status()));
  }

  startTarget(machine: Machine): void {
    this.circle.startTarget(machine, !machine.name.startsWith('r'));
  }

  serve(machine: Machine, overrides?: Partial<VolumeSettings>): void {
    const daemon = this.circle.serve(machine, overrides);
    this.sourceStandsAlone = false;
    this.hasHadRival ||= machine !== this.home;
    this.ambush(daemon.process, 80);
    daemon.process.onExit(() => {
      const status = daemon.status();
      if (status && machine === this.home && (daemon.isReady || status.acks === 0))
        this.promises.ownerEnded(status);
    });
    daemon.onReady = () => {
      if (machine !== this.home || this.isHomeless) this.inherit(machine);
      else if (this.owner) this.world.reach('a replicator restarted');
      this.owner = daemon;
      this.expectSize(daemon);
      this.promises.handOver();
      daemon.replicator!.set(this.circle.settings);
      if (this.dice.chance(0.7)) daemon.process.after(0, () => void this.workload.read(daemon));
      if (!this.operator.isCalm) this.workload.burst(daemon, this.dice.below(6));
    };
  }

  tune(changes: Partial<Tunables>): void {
    this.world.note('operator', `sets ${JSON.stringify(changes)}`);
    this.circle.settings = { ...this.circle.settings, ...changes };
    this.promises.replicate(this.circle.settings.replication!);
    for (const daemon of this.running) if (daemon.isReady) daemon.replicator!.set(changes);
  }

  async drain(daemon: ServeDaemon): Promise<void> {
    const startedAt = this.history.tick();
    await daemon.replicator!.drain();
    if (!daemon.alive || daemon !== this.owner) return;
    this.audit.expectClean('a drain', startedAt);
    this.history.flushed(startedAt);
  }

  async stop(daemon: ServeDaemon): Promise<void> {
    await daemon.stop();
    if (daemon !== this.owner) return;
    this.world.reach('the volume was released');
    this.audit.expectClean('a stop', this.history.tick());
    this.history.flushed(this.history.tick());
  }

  expectSize(daemon: ServeDaemon): void {
    if (this.workload.sectorsOf(daemon) >= this.grownSectors) return;
    const what = `${daemon.process.name} serves less than the ${this.grownSectors} sectors that the volume has grown to`;
    this.world.scheduler.fail(new Violation('wrong size', what));
  }

  /** Whether the fault may go ahead. Most runs keep to one harmed disk, for that is what the promises cover. */
  harm(machine: Machine): boolean {
    const { harmed } = this.promises;
    if (harmed.size > 0 && !harmed.has(machine) && this.dice.chance(0.8)) return false;
    harmed.add(machine);
    this.harmedSinceEmptied.add(machine);
    if (machine === this.home) this.promises.loseOwnCopy();
    return true;
  }

  /** Flips a bit of the write's first block in the machine's logs. Ask `harm` first. */
  damageWrite(machine: Machine, write: Write): void {
    this.world.note(machine.name, `flips a bit of w${write.id}`);
    this.promises.dataWasDamaged = true;
    const pages = [...logPagesOf(machine.disk, write, Math.ceil(write.firstSector / BLOCK_SECTORS))];
    for (const { inode, position } of pages) inode.flipBit(position + this.dice.below(PAGE_BYTES));
  }

  /** The machine is lost with its disk, and a blank one takes its name. */
  replaceDisk(machine: Machine): void {
    machine.powerCut();
    if (this.harm(machine)) this.emptyFolder(machine);
  }

  emptyFolder(machine: Machine): void {
    this.world.note(machine.name, 'has an empty disk');
    machine.disk.folders.clear();
    if (machine.disk.fault !== 'eio') this.harmedSinceEmptied.delete(machine);
    if (machine === this.home) this.promises.loseOwnCopy();
    if (this.hosts.includes(machine)) this.world.reach('a host was lost with its cache');
    // One that has found no voter with a record yet would start a second volume.
    else
      for (const daemon of this.running)
        if (daemon.machine !== this.home || this.isHomeless) daemon.process.kill();
    this.emptied.add(machine);
  }

  /** A peer says that the source holds the volume. With no replicator about, people may now use it directly. */
  takeoverFinished(): void {
    if (this.running.length > 0 || !this.owner) return;
    this.sourceStandsAlone = true;
    this.promises.handOver();
    this.audit.expectClean('a takeover', this.history.tick());
    if (this.dice.chance(0.7)) {
      const sectors = this.source.sizeBytes / SECTOR_BYTES;
      const first = this.dice.below(sectors);
      this.audit.writeBehind(first, 1 + this.dice.below(sectors - first));
      this.wasUsedDirectly = true;
      this.world.reach('the source was used directly after a takeover');
    }
  }

  protected makeSource(options: SourceOptions): SimSource {
    return this.world.source(options);
  }

  protected inherit(machine: Machine): void {
    this.world.reach('another replicator inherited the volume');
    this.promises.loseOwnCopy();
    // What a lost cache held is on the source now, so its loss no longer counts.
    if (this.isHomeless && !this.harmedSinceEmptied.has(this.home)) this.promises.harmed.delete(this.home);
    this.emptied.delete(machine);
    this.home = machine;
  }

  private equip(machine: Machine): Machine {
    machine.rate = this.dice.pick([0.977, 1, 1.023]);
    machine.onPowerCut.push(() => this.acks.upset());
    machine.disk.latencyMs = this.dice.spread(0.05, 5);
    machine.disk.canPreallocate = this.dice.chance(0.2);
    machine.disk.cachedShare = this.dice.pick([0.3, 0.9, 1]);
    return machine;
  }

  protected ambush(process: SimProcess, withinCalls: number): void {
    if (this.ambushes === 0 || this.operator.isCalm) return;
    this.ambushes--;
    process.killAtCall(1 + this.dice.below(withinCalls), () => {
      this.world.reach('a recovery was cut short');
      if (this.dice.chance(0.5)) process.kill();
      else process.machine.powerCut();
      this.later(this.dice.spread(1, 6000), this.operator.hold(process.machine));
    });
  }

  private watchSource(): void {
    const { source, promises, audit } = this;
    source.onClaim = ({ epoch }, claimant) => {
      if (claimant === this.owner?.process) return promises.ownerResumed(epoch);
      if (claimant.machine === this.home) return;
      promises.takeoverBegan(epoch);
      if (this.hosts.includes(claimant.machine)) promises.loseOwnCopy();
      this.ambush(claimant, 25);
    };
    source.onSend = (offset, data, sender) => {
      if (sender === source.store) return;
      this.trip('send');
      if (offset >= this.plan.firstSectors * SECTOR_BYTES && sender.machine !== this.home)
        this.world.reach('a takeover wrote the new part of a grown disk');
      if (sender !== this.owner?.process || !this.owner.isReady || promises.harmed.size > 0) return;
      audit.expectDurable(offset, data, sender, this.copyHolders, copiesOf(this.owner.status()));
    };
    source.onChange = (session) => {
      this.trip('write-back');
      // A store writes for all, and its disk cannot tell for whom.
      if (!promises.epochsMayRepeat && !source.store) audit.expectOneWriter(session);
      const isOrdered = !this.hasHadReplica && this.plan.settings.writebackOrder === 'flush';
      if (isOrdered && !promises.dataWasDamaged && !promises.mayLoseFlushed) audit.expectCrashConsistent();
    };
  }

  protected excuses(daemon: ServeDaemon, error: unknown, waitedMs: number): boolean {
    const { harmed, dataWasDamaged } = this.promises;
    if (daemon.stopping) return true;
    if (daemon.status()!.state === 'fenced')
      return this.hasHadRival || this.world.reached.has('the volume was forgotten');
    if (hasCode(error, 'DAMAGED') && dataWasDamaged) return true;
    if (this.source.medium.explains(error)) return true;
    if (hasCode(error, 'IO', 'EIO', 'DAMAGED'))
      return harmed.has(daemon.machine) || this.plan.faults.includes('sourceErrors');
    return waitedMs >= daemon.settings.ioTimeoutMs;
  }
}
