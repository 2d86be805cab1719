import { VOLUME_DEFAULTS } from '../../src/control/settings.js';
import { addressOf, type ServeDaemon } from './circle.js';
import type { Write } from './history.js';
import { logPagesOf } from './log-pages.js';
import { PAGE_BYTES } from './pages.js';
import type { Trial } from './trial.js';
import { Violation } from './violation.js';
import { BLOCK_SECTORS } from './workload.js';

/** A block is hot from its third write on. */
const WRITES_BEFORE_HOT = 2;

interface Acknowledged {
  readonly write: Write;
  readonly block: number;
  readonly copies: number;
}

/** Holds --acks, --hot-acks and --max-lag to their numbers, by looking into the replicas' logs at each answer. */
export class AckAudit {
  /** Counts the events after which a replica may lack what it once had. */
  private upsets = 0;
  private period = '';
  /** Blocks of this period that too few replicas had when they were last looked for. */
  private lagging: Acknowledged[] = [];
  private readonly writesOfBlock = new WeakMap<object, number[]>();

  constructor(private readonly trial: Trial) {}

  upset(): void {
    this.upsets++;
  }

  /** Call it as a write is sent, and what it returns as that is acknowledged. */
  watch(daemon: ServeDaemon, write: Write): () => void {
    const period = this.periodOf(daemon);
    if (!period) return () => {};
    const { device } = daemon;
    if (!this.writesOfBlock.has(device)) this.writesOfBlock.set(device, []);
    const counts = this.writesOfBlock.get(device)!;
    const blocks = wholeBlocksOf(write);
    const isHot = blocks.some((block) => counts[block] >= WRITES_BEFORE_HOT);
    return () => {
      for (const block of blocks) counts[block] = (counts[block] ?? 0) + 1;
      if (this.periodOf(daemon) !== period) return;
      if (this.period !== period) [this.period, this.lagging] = [period, []];
      this.check(daemon, write, blocks, isHot);
    };
  }

  private check(daemon: ServeDaemon, write: Write, blocks: readonly number[], isHot: boolean): void {
    const { circle, inSyncCopies, copyHolders, world } = this.trial;
    const {
      acks = Infinity,
      hotAcks = 0,
      replication,
      maxLagBytes,
    } = { ...VOLUME_DEFAULTS, ...circle.settings };
    const copies = Math.min(inSyncCopies.length, Math.max(acks, isHot ? hotAcks : 0));
    const holders = (one: Acknowledged): number =>
      copyHolders.filter(({ disk }) => !logPagesOf(disk, one.write, one.block).next().done).length;
    this.lagging.push(...blocks.map((block) => ({ write, block, copies })));
    this.lagging = this.lagging.filter((one) => one.copies > 0 && holders(one) < one.copies);
    if (copies > acks) world.reach('a hot block waited for more replicas');
    const lagBytes = this.lagging.length * PAGE_BYTES;
    if (lagBytes <= (replication === 'async' ? maxLagBytes : 0)) {
      if (lagBytes > maxLagBytes / 2) world.reach('the replicas trailed by over half of --max-lag');
      return;
    }
    const [first] = this.lagging;
    const what = `${daemon.process.name} has acknowledged w${first.write.id}, which ${holders(first)} of ${first.copies} replicas have`;
    if (replication === 'sync') throw new Violation('too few copies', what);
    throw new Violation('too much lag', `${what}, and ${lagBytes} such bytes in all`);
  }

  /** Names a time in which the same replicas count, and none may drop a record. Undefined if that cannot be told. */
  private periodOf(daemon: ServeDaemon): string | undefined {
    const { owner, promises, plan, inSyncCopies } = this.trial;
    if (daemon !== owner || promises.harmed.size > 0 || plan.faults.includes('retune')) return undefined;
    const { log, record } = daemon.replicator!.context.folder;
    return [daemon.process.name, record.epoch, log?.mark, this.upsets, inSyncCopies.map(addressOf)].join();
  }
}

function wholeBlocksOf({ firstSector, sectors }: Write): number[] {
  const first = Math.ceil(firstSector / BLOCK_SECTORS);
  const end = Math.floor((firstSector + sectors) / BLOCK_SECTORS);
  return Array.from({ length: Math.max(0, end - first) }, (_, index) => first + index);
}
