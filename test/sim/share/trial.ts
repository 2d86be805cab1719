import type { VolumeSettings } from '../../../src/control/settings.js';
import { hasCode, messageOf } from '../../../src/errors.js';
import { FAULTS } from '../faults.js';
import { Trial } from '../trial.js';
import type { Machine, World } from '../world.js';
import { hostAddressOf, ShareDaemon } from './daemon.js';
import { SHARE_FAULTS } from './faults.js';
import { SharedHistory } from './history.js';
import { ShareOperator } from './operator.js';

const LOGGED_STATES: readonly [RegExp, string][] = [
  [/loses its locks/, 'a silent sharer lost its locks'],
  [/^Handed the volume over/, 'the volume was handed over'],
  [/handover is in doubt/, 'a handover was in doubt'],
  [/^Writes wait for the owner/, "a sharer's journal failed"],
];

/** A trial in which every host serves the volume at once. `home` is the owner's machine. */
export class ShareTrial extends Trial {
  override readonly operator = new ShareOperator(this);
  declare readonly history: SharedHistory;
  private readonly daemons: ShareDaemon[] = [];

  constructor(world: World, plan) {
    super(world, plan, new SharedHistory(plan.sectors));
    this.circle.Daemon = ShareDaemon;
    // Sharers repeat writes, so the replicas are not all that protects them.
    this.acks.watch = () => () => {};
    const change = this.workload.change.bind(this.workload);
    this.workload.change = (daemon, ...request) => {
      this.history.author = daemon;
      return change(daemon, ...request);
    };
    for (const host of this.hosts)
      host.onPowerCut.push(() => this.loseLazyWrites(({ machine }) => machine === host));
  }

  get sharers(): ShareDaemon[] {
    return this.running.filter((daemon) => daemon !== this.owner && daemon.isReady && !daemon.stopping);
  }

  /** What would strike the owner strikes a sharer instead, now and then. */
  override inject(name: string) {
    const { home, dice } = this;
    if (name in SHARE_FAULTS) return SHARE_FAULTS[name].inject(this);
    // Hosts find each other through the voters, so the last one stays.
    if (name === 'changeCircle' && this.circle.voters.length < 2) return;
    // A blackout strikes the owner too, and the promises must know it as the owner.
    if (name !== 'rival' && name !== 'blackout' && dice.chance(0.4)) this.home = dice.pick(this.hosts);
    const repair = FAULTS[name].inject(this);
    this.home = home;
    return repair;
  }

  override serve(machine: Machine, overrides?: Partial<VolumeSettings>): void {
    const { plan, dice, workload } = this;
    const daemon: ShareDaemon = this.circle.serve(machine, overrides);
    this.daemons.push(daemon);
    this.sourceStandsAlone = false;
    this.ambush(daemon.process, 80);
    daemon.plan = {
      regionBytes: plan.regionBytes,
      peers: plan.cooperates ? this.hosts.map(hostAddressOf) : undefined,
    };
    daemon.onLog = (message) => this.hear(daemon, message);
    daemon.process.onExit(() => {
      this.history.forget(daemon);
      const status = daemon.replicator?.replicator?.status();
      if (status && machine === this.home && (daemon === this.owner || status.acks === 0))
        this.promises.ownerEnded(status);
    });
    daemon.onReady = () => {
      daemon.replicator!.set(this.circle.settings);
      if (dice.chance(0.7)) daemon.process.after(0, () => void workload.read(daemon));
      if (!this.operator.isCalm) workload.burst(daemon, dice.below(6));
    };
  }

  /** The sharers go on writing, so only what was acknowledged before the stop is sure to be drained. */
  override async stop(daemon: ShareDaemon): Promise<void> {
    const startedAt = this.history.tick();
    const wasOwner =
      daemon.isReady &&
      daemon.status()!.state === 'serving' &&
      daemon.replicator!.sharing.route &&
      !daemon.replicator!.sharing.handingOver;
    await daemon.stop();
    if (!wasOwner) return;
    this.world.reach('the volume was released');
    this.audit.expectClean('a stop', startedAt);
    this.history.flushed(startedAt);
  }

  protected override excuses(daemon: ShareDaemon, error: unknown, waitedMs: number): boolean {
    const { harmed, wasEverAlone } = this.promises;
    if (daemon.stopping) return true;
    if (/cut off and lost its locks/.test(messageOf(error))) {
      this.world.reach('a sharer was fenced');
      return wasEverAlone;
    }
    if (/cannot tell whether the write took place/.test(messageOf(error))) {
      this.world.reach('a write was left in doubt');
      return true;
    }
    if (/cannot tell whether its earlier writes/.test(messageOf(error))) {
      this.world.reach('a flush was left in doubt');
      return true;
    }
    if (daemon.status()!.state === 'fenced') return daemon !== this.owner || this.running.length > 1;
    if (this.source.medium.explains(error)) return true;
    if (hasCode(error, 'IO', 'EIO', 'DAMAGED'))
      return this.promises.dataWasDamaged || harmed.size > 0 || this.plan.faults.includes('sourceErrors');
    // The owner's clock may be the faster one.
    return waitedMs >= 0.95 * daemon.settings.ioTimeoutMs;
  }

  private hear(daemon: ShareDaemon, message: string): void {
    for (const [pattern, state] of LOGGED_STATES) if (pattern.test(message)) this.world.reach(state);
    const dropped = /\(session (\w+)\) is silent/.exec(message)?.[1];
    if (dropped) this.loseLazyWrites(({ session }) => session === dropped);
    if (/may not be in the volume/.test(message))
      this.loseLazyWrites(({ machine }) => machine === daemon.machine);
    if (message === 'This host owns the volume.') this.crown(daemon);
  }

  private crown(daemon: ShareDaemon): void {
    const { machine } = daemon;
    if (this.owner) this.history.forget(this.owner);
    if (daemon.isReady) this.world.reach('a sharer became the owner');
    if (machine !== this.home || this.isHomeless) this.inherit(machine);
    this.owner = daemon;
    this.promises.handOver();
    if (this.promises.harmed.has(machine)) this.promises.loseOwnCopy();
  }

  private loseLazyWrites(isStruck: (daemon: ShareDaemon) => boolean): void {
    const lazyBefore = this.promises.lastAsyncTick();
    for (const daemon of this.daemons.filter(isStruck))
      if (daemon !== this.owner) this.history.forget(daemon, lazyBefore);
  }
}
