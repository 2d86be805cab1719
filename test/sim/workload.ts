import type { BlockDevice } from '../../src/block-device.js';
import { hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import type { ServeDaemon } from './circle.js';
import type { Dice } from './dice.js';
import { describeWrite, type History, type Write } from './history.js';
import { SECTOR_BYTES } from './pages.js';
import { patternOf, writersOf } from './pattern.js';
import { Violation } from './violation.js';

export const BLOCK_SECTORS = 8;
const MAX_REQUEST_SECTORS = 12 * BLOCK_SECTORS;
/** Beyond this a client waits for answers, as a kernel's queue does. */
const MAX_IN_FLIGHT = 12;

export interface WorkloadOptions {
  /** The disk is never smaller. */
  readonly firstSectors: number;
  readonly flushShare: number;
  /** Whether the promises allow this request to fail so. */
  readonly excuses: (daemon: ServeDaemon, error: unknown, waitedMs: number) => boolean;
  /** Hears of data as it is sent. What it returns is called if that is acknowledged. */
  readonly watch: (daemon: ServeDaemon, write: Write) => () => void;
}

/** Clients of any number of daemons, whose requests all go into one history. */
export class Workload {
  private readonly inFlight = new Map<ServeDaemon, number>();
  private readonly hotSector: number;

  constructor(
    private readonly dice: Dice,
    private readonly history: History,
    private readonly options: WorkloadOptions,
  ) {
    this.hotSector = dice.below(options.firstSectors);
  }

  sectorsOf(daemon: ServeDaemon): number {
    return daemon.device.info.sizeBytes / SECTOR_BYTES;
  }

  waiting(daemon: ServeDaemon): number {
    return daemon.alive ? (this.inFlight.get(daemon) ?? 0) : 0;
  }

  /** A few clients, each of which sends its next request soon after the last one's answer. */
  burst(daemon: ServeDaemon, requests: number): void {
    const next = (): void => {
      daemon.process.after(this.dice.chance(0.5) ? 0 : this.dice.spread(0.01, 5), () => {
        if (requests <= 0 || daemon.stopping || this.waiting(daemon) >= MAX_IN_FLIGHT) return;
        requests--;
        void this.anyRequest(daemon).then(next);
        // Requests that arrive in one turn share a record.
        for (; requests > 0 && this.dice.chance(0.2); requests--) void this.anyRequest(daemon);
      });
    };
    for (let clients = 1 + this.dice.below(3); clients > 0; clients--) next();
  }

  /** Resolves to whether it succeeded. */
  read(daemon: ServeDaemon, firstSector = 0, sectors = this.sectorsOf(daemon)): Promise<boolean> {
    const startedAt = this.history.tick();
    const target = Buffer.allocUnsafeSlow(sectors * SECTOR_BYTES).fill(0xee);
    return this.request(daemon, `read ${range(firstSector, sectors)}`, {
      send: (device) => device.read(firstSector * SECTOR_BYTES, target),
      succeeded: () => {
        const writers = writersOf(target, firstSector);
        const { world, name } = daemon.process;
        if (world.recording) world.note(name, `  it holds ${summary(writers)}`);
        this.history.read(`a read from ${name}`, startedAt, firstSector, writers);
      },
    });
  }

  change(
    daemon: ServeDaemon,
    kind: Write['kind'],
    firstSector: number,
    sectors: number,
    fua = false,
  ): Promise<boolean> {
    const write = this.history.begin(kind, firstSector, sectors);
    const [offset, lengthBytes] = [firstSector * SECTOR_BYTES, sectors * SECTOR_BYTES];
    const data = kind === 'write' ? patternOf(write.id, firstSector, sectors) : undefined;
    const acknowledged = data && this.options.watch(daemon, write);
    const mayPunch = this.dice.chance(0.5);
    return this.request(
      daemon,
      `${describeWrite(write)} ${range(firstSector, sectors)}${fua ? ' FUA' : ''}`,
      {
        send: (device) => {
          if (data) return device.write(offset, data, { fua });
          return kind === 'zero'
            ? device.zero(offset, lengthBytes, { fua, mayPunch })
            : device.trim(offset, lengthBytes, { fua });
        },
        succeeded: () => {
          this.history.acknowledge(write, fua);
          acknowledged?.();
        },
        failed: () => this.history.fail(write),
        // The buffer was only lent.
        settled: () => data?.fill(0xee),
      },
    );
  }

  zeroAll(daemon: ServeDaemon): Promise<boolean> {
    return this.change(daemon, 'zero', 0, this.sectorsOf(daemon));
  }

  flush(daemon: ServeDaemon): Promise<boolean> {
    const startedAt = this.history.tick();
    return this.request(daemon, `flush f${startedAt}`, {
      send: (device) => device.flush(),
      succeeded: () => this.history.flushed(startedAt),
    });
  }

  private anyRequest(daemon: ServeDaemon): Promise<boolean> {
    const { dice, options } = this;
    if (dice.chance(options.flushShare)) return this.flush(daemon);
    const [first, sectors] = this.anyRange(this.sectorsOf(daemon));
    if (dice.chance(0.3)) return this.read(daemon, first, sectors);
    const kind = dice.chance(0.88) ? 'write' : dice.pick(['zero', 'trim'] as const);
    return this.change(daemon, kind, first, sectors, dice.chance(options.flushShare / 2));
  }

  private anyRange(diskSectors: number): [firstSector: number, sectors: number] {
    const { dice } = this;
    const start = dice.chance(0.5)
      ? (this.hotSector + dice.below(24)) % diskSectors
      : dice.below(diskSectors);
    const grain = dice.chance(0.8) ? BLOCK_SECTORS : 1;
    const first = start - (start % grain);
    const sectors =
      grain * (dice.chance(0.65) ? 1 : Math.ceil(dice.spread(1, MAX_REQUEST_SECTORS / BLOCK_SECTORS)));
    return [first, Math.min(sectors, diskSectors - first)];
  }

  private async request(daemon: ServeDaemon, label: string, steps: RequestSteps): Promise<boolean> {
    const { world, name, host } = daemon.process;
    const startedMs = host.clock.nowMs();
    world.note(name, `> ${label}`);
    this.inFlight.set(daemon, this.waiting(daemon) + 1);
    try {
      await steps.send(daemon.device);
    } catch (error) {
      if (!daemon.alive) return false;
      rethrowBug(error);
      world.note(name, `< ${label} fails: ${messageOf(error)}`);
      if (!this.options.excuses(daemon, error, host.clock.nowMs() - startedMs))
        throw new Violation('client error', `${label} on ${name}: ${messageOf(error)}`);
      if (hasCode(error, 'DAMAGED')) world.reach('a client got EIO for damaged data');
      steps.failed?.();
      return false;
    } finally {
      this.inFlight.set(daemon, this.waiting(daemon) - 1);
      steps.settled?.();
    }
    if (!daemon.alive) return false;
    world.note(name, `< ${label}`);
    steps.succeeded();
    return true;
  }
}

interface RequestSteps {
  send(device: BlockDevice): Promise<void>;
  succeeded(): void;
  failed?(): void;
  settled?(): void;
}

function range(firstSector: number, sectors: number): string {
  return `blocks ${firstSector / BLOCK_SECTORS}+${sectors / BLOCK_SECTORS}`;
}

function summary(writers: readonly number[]): string {
  const runs = writers.filter((writer, index) => writer !== writers[index - 1]);
  return runs.map((writer) => (writer > 0 ? `w${writer}` : writer === 0 ? 'zeros' : 'garbage')).join(' ');
}
