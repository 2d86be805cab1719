import { BelayError, hasCode, ignoring } from '../src/errors.js';
import { sleep } from '../src/host/clock.js';
import type { Command } from './scsi.js';
import { isInTransition, isWorthRetrying, KEY, senseError, STATUS, type Sense } from './sense.js';
import type { Outcome, TaskQueue } from './tasks.js';

/** Hears what a LUN reports about itself, before the command is tried again. It may end the connection. */
export interface UnitWatcher {
  /** While this is set, commands that touch the medium wait for it. */
  readonly pause: Promise<void> | undefined;
  attention(code: number): void;
  /** True if it will end the connection, with a better reason than the command has. */
  conflict(): boolean;
}

const BUSY_STATUSES: readonly number[] = [STATUS.busy, STATUS.full, STATUS.aborted];
const MAX_BACKOFF_MS = 500;
/** About a second. After that, another port may be ready sooner. */
const MAX_TRANSITION_ATTEMPTS = 10;

/** One LUN: runs commands to their end, through unit attentions and busy spells. */
export class LogicalUnit {
  private watcher: UnitWatcher | undefined;

  constructor(
    readonly tasks: TaskQueue,
    /** The LUN, as this target writes it. */
    readonly address: number,
    /** For messages. */
    readonly name: string,
  ) {
    tasks.reportSense((sense) => this.notice(sense));
  }

  watch(watcher: UnitWatcher): void {
    this.watcher = watcher;
  }

  /** Rejects with FOREIGN if a reservation stands in the way. */
  async run(command: Command): Promise<void> {
    const { tasks } = this;
    const { connection } = tasks;
    const { clock } = connection.timing;
    let stall: { sinceMs: number; completedCount: number } | undefined;
    for (let attempt = 0; ; attempt++) {
      while (this.watcher?.pause && command.touchesMedium && !connection.hasEnded) await this.watcher.pause;
      const outcome = await tasks.submit(this.address, command);
      if (outcome.status === STATUS.good && outcome.isWhole) return;
      if (this.isDone(command, outcome, attempt)) return;
      // A target that is busy with this session's other commands is not stuck.
      const { completedCount } = tasks;
      if (stall?.completedCount !== completedCount) stall = { sinceMs: clock.nowMs(), completedCount };
      if (clock.nowMs() - stall.sinceMs > connection.timing.timeoutMs) throw connection.timeOut();
      await sleep(clock, Math.min(2 ** attempt - 1, MAX_BACKOFF_MS));
    }
  }

  /** What the command returned, with zeros after it. */
  async ask(command: Command): Promise<Buffer> {
    await this.run(command);
    return command.input!;
  }

  /** False if the target lacks the command. */
  async runIfSupported(command: Command): Promise<boolean> {
    return (await this.run(command).then(() => true, ignoring('UNSUPPORTED'))) ?? false;
  }

  askIfSupported(command: Command): Promise<Buffer | undefined> {
    return this.ask(command).catch(ignoring('UNSUPPORTED'));
  }

  /** False if it is worth another try. Throws if it failed for good. */
  private isDone(command: Command, { status, sense, isWhole }: Outcome, attempt: number): boolean {
    const { connection } = this.tasks;
    const subject = `${command.name} on ${this.name}`;
    if (sense) this.notice(sense);
    if (status === STATUS.conflict && this.watcher?.conflict()) return false;
    if (connection.reason) throw connection.reason;

    if (status === STATUS.good || sense?.key === KEY.recovered) {
      if (isWhole || !command.touchesMedium) return true;
      throw new BelayError('IO', `${subject} failed: the target moved only part of the data.`);
    }
    if (sense ? isWorthRetrying(sense) : BUSY_STATUSES.includes(status)) return false;
    if (sense && isInTransition(sense) && attempt < MAX_TRANSITION_ATTEMPTS) return false;
    if (status === STATUS.conflict) {
      throw new BelayError('FOREIGN', `${subject} failed: another initiator has reserved the LUN.`);
    }
    if (!sense) throw new BelayError('IO', `${subject} failed with SCSI status ${status}.`);
    const error = senseError(subject, sense);
    if (this.watcher && hasCode(error, 'NOT_FOUND', 'UNREACHABLE')) connection.destroy(error);
    throw error;
  }

  private notice(sense: Sense): void {
    // Nothing says which write was lost, so all that were not flushed must count as lost.
    if (sense.isDeferred && sense.key !== KEY.recovered) {
      this.tasks.connection.destroy(senseError(`An earlier write to ${this.name}`, sense));
    } else if (sense.key === KEY.attention) {
      this.watcher?.attention(sense.code);
    }
  }
}
