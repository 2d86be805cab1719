import { isSettled, longestLoanMs, type Sharing, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { Replicator } from '../../replica/replicator.js';
import type { Progress } from '../../replica/status.js';
import type { CleanReader } from '../../src/clean-reader.js';
import { sleep, within } from '../../src/clock.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { CleanReaderOptions } from '../../src/read-cache/open.js';
import { openReadCache, type ShareContext } from './context.js';
import { Handover } from './handover.js';
import { LocalRoute } from './local-route.js';
import type { Member } from './member.js';
import type { Sink } from './outbox.js';
import { Root } from './root.js';
import { applyChange } from './route.js';

const RETRY_MS = 100;

/** One replicator of a shared volume: first a candidate, then, if it wins, the root of the sharing tree. */
export class Reign {
  readonly replicator: Replicator;
  root: Root | undefined;
  route: LocalRoute | undefined;
  /** From the point of no return of a handover, the replicator's end is no failure. */
  isAbdicating = false;
  /** Set when that is over: where this host should look first. */
  abdicated: { readonly address: string | undefined } | undefined;
  private opening: { readonly epoch: number; readonly sharing: Sharing } | undefined;
  private attempts = 0;

  constructor(private readonly context: ShareContext) {
    const { host, source, settings, folder, look, hooks, isReady } = context;
    // Only the start that the operator watched may discard.
    const own = { ...settings, readOnly: false, discardDirty: settings.discardDirty && !isReady };
    this.replicator = new Replicator(host, source, own, folder, look, {
      fleet: hooks.fleet,
      fenceCommand: hooks.fenceCommand,
      openCleanReader: (options) => this.openReadCache(options),
      share: {
        neverOwns: settings.readOnly,
        volumeId: context.volumeId,
        sharing: (found) => this.sharing(found),
        changed: () => this.changed(),
      },
    });
  }

  /** Puts what this host retained as a sharer into its own log, and opens the way for its clients. */
  async begin(): Promise<LocalRoute> {
    const { host, outbox } = this.context;
    const root = this.root!;
    const own = root.members.get(outbox.session ?? '');
    if (own) own.lapseMs = Infinity;
    outbox.enter({ session: own?.id, since: root.sharing.since });
    const sink: Sink = {
      apply: (change) => applyChange(root.cache, change).then(() => true),
      commit: () => root.cache.flush(),
    };
    while (!(await outbox.repeat(sink).then(() => true, rethrowBug))) {
      if (root.hasEnded) throw this.replicator.endReason ?? new BelayError('CLOSED', 'the volume is closed');
      await sleep(host.clock, RETRY_MS);
    }
    outbox.session = undefined;
    if (own) {
      root.settle(own);
      root.drop(own);
    }
    return (this.route = new LocalRoute(root));
  }

  /** Rejects if this host owns the volume as before. Otherwise the record decides, and this reign is over. */
  async handOver(to: string, onProgress: (progress: Progress) => void): Promise<Handover> {
    const { host, folder, outbox } = this.context;
    const { root, route, replicator } = this;
    const heir = this.findHeir(to);
    const handover = new Handover({
      host,
      root: root!,
      route: route!,
      heir,
      attempt: ++this.attempts,
      onProgress,
    });
    await handover.prepare();
    this.isAbdicating = true;
    outbox.session = host.random.id();
    const late = (): Error => new BelayError('TIMEOUT', 'the voters did not confirm it');
    const record = await within(
      host.clock,
      2 * root!.timeoutMs,
      handover.record(replicator, outbox.session),
      late,
    ).catch((error) => {
      rethrowBug(error);
      host.logger.warn(
        `The handover is in doubt, so the record will say who owns the volume: ${messageOf(error)}`,
      );
    });
    const address = record?.sharing!.address;
    route!.close();
    void root!.dismiss(address);
    await replicator.destroy();
    // The heir has it all now. A log that stayed dirty would be set aside at the next start.
    if (record)
      await Promise.all([folder.remember(record), folder.log!.advanceMark(folder.log!.tail, [])]).catch(
        rethrowBug,
      );
    this.abdicated = { address };
    this.context.changed();
    return handover;
  }

  /** Drains while the sharers still run. One of them then becomes the owner. */
  async release(): Promise<void> {
    const root = this.root!;
    // They wait for the last drain, so they must not fill the log again before it.
    while (root.members.size > 0 && root.cache.writeBack.squeeze()) await root.drain();
    await root.drain();
    const tenure = root.circle?.tenure;
    this.route?.close();
    if ((await root.dismiss()) && tenure) tenure.areSharersStopped = true;
    await this.replicator.stop();
  }

  close(): Promise<void> {
    this.route?.close();
    this.root?.close();
    return this.replicator.destroy();
  }

  private findHeir(to: string): Member {
    const joined = [...this.root!.members.values()].filter((member) => member.serving);
    const named = joined.filter(({ address, host }) => address === to || host === to);
    if (named.length === 1) return named[0];
    throw new BelayError(
      'NOT_FOUND',
      joined.length === 0
        ? 'no other host shares the volume. Start `belay serve --share` on the new owner first.'
        : `${to} is not the address of one sharer. The sharers are ${joined.map(({ address }) => address).join(', ')}.`,
    );
  }

  private openReadCache(options: CleanReaderOptions): Promise<CleanReader> {
    const { context } = this;
    const { hotList, folder } = context;
    context.hotList = undefined;
    return openReadCache(
      context,
      { ...options, hotList },
      { volumeId: folder.log!.volumeId, leasedEpoch: () => this.root?.leasedEpoch ?? 0 },
    );
  }

  /** Sessions pass from owner to owner, for they may have leases, locks and writes. */
  private sharing(found: VolumeRecord): Sharing {
    const { epoch, sharing } = found;
    if (this.root) return this.root.sharing;
    if (this.opening?.epoch !== epoch) {
      const { address } = this.context.hooks.service;
      const since = sharing && !isSettled(found) ? sharing.since : epoch;
      const loanMs = longestLoanMs(found);
      const formerTimeoutMs = loanMs > this.context.settings.heartbeatTimeoutMs ? loanMs : undefined;
      this.opening = {
        epoch,
        sharing: { address, since, sessions: sharing?.sessions ?? [], formerTimeoutMs },
      };
    }
    return this.opening.sharing;
  }

  private changed(): void {
    const { replicator } = this;
    if (this.root) return this.root.waiters.check();
    // The process may have been paused on the way, and lost the volume.
    if (!replicator.ownership?.circle?.leasedEpoch()) return;
    this.root = new Root(this.context, replicator);
    this.context.host.logger.info('This host owns the volume.');
    this.context.changed();
  }
}
