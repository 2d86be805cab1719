import { BelayError, rethrowBug, toError } from '../src/errors.js';
import { every } from '../src/host/clock.js';
import { AlignedDevice } from '../src/source/align.js';
import type { Fence, SourceFacts, SourceSession } from '../src/source/connector.js';
import type { Connection } from './connection.js';
import { describeDisk, readMode, readSize, type Disk, type Mode } from './inquiry.js';
import type { Reservation } from './reservation.js';
import { SectorDevice } from './sectors.js';
import type { LogicalUnit, UnitWatcher } from './unit.js';
import { warningsOf } from './warnings.js';

const RESET = 0x29;
const PREEMPTED = [0x2a03, 0x2a05];
/** The mode, the capacity, the inquiry data or the list of LUNs has changed. */
const CHANGED = [0x2a01, 0x2a09, 0x3f03, 0x3f0e];
const MAX_REVIEWS_IN_A_ROW = 8;

export function factsOf({ sizeBytes, identity, weakIdentity }: Disk): SourceFacts {
  return { sizeBytes, ...(identity && { identity }), ...(weakIdentity && { weakIdentity }) };
}

export class IscsiSession extends AlignedDevice implements SourceSession, UnitWatcher {
  readonly fence: Fence;
  readonly ended: Promise<Error>;
  pause: Promise<void> | undefined;
  private readonly connection: Connection;
  private readonly sectors: SectorDevice;
  private closing: Promise<void> | undefined;
  private losing: Promise<void> | undefined;
  private isPolling = false;
  private isReviewDue = false;

  constructor(
    private readonly unit: LogicalUnit,
    disk: Disk,
    mode: Mode,
    /** Held already. */
    private reservation: Reservation | undefined,
    pollMs: number,
  ) {
    const sectors = new SectorDevice(unit, disk, mode, () => this.reservation?.reserve());
    super(sectors, { minBlockBytes: disk.sectorBytes, maxRequestBytes: disk.maxTransferBytes });
    this.sectors = sectors;
    this.connection = unit.tasks.connection;
    this.fence = reservation ? 'reservation' : 'lease';
    this.ended = this.connection.ended;
    unit.watch(this);
    const poller = every(this.connection.timing.clock, pollMs, () => void this.poll());
    void this.ended.then(() => poller.cancel());
  }

  get facts(): SourceFacts {
    return factsOf(this.sectors.disk);
  }

  get warnings(): readonly string[] {
    return warningsOf(this.unit.name, this.sectors.disk, this.info);
  }

  release(): Promise<void> {
    const { reservation } = this;
    this.reservation = undefined;
    return this.refusal() ?? this.requests.track(reservation?.release() ?? Promise.resolve());
  }

  override close(): Promise<void> {
    this.closing ??= this.requests.idle().then(() => this.unit.tasks.leave(this.closedError()));
    return this.closing;
  }

  destroy(reason: Error): void {
    this.connection.destroy(reason);
  }

  attention(code: number): void {
    if (code >> 8 === RESET) this.interrupt('was reset, and may have lost writes that were not flushed');
    else if (PREEMPTED.includes(code)) this.conflict();
    else if (CHANGED.includes(code)) this.askForReview();
  }

  conflict(): boolean {
    if (this.reservation) this.pause = this.losing ??= this.endForLoss(this.reservation);
    return this.losing !== undefined;
  }

  /** The session ends in any case. It first learns who took the LUN, while the target still knows. */
  private async endForLoss(reservation: Reservation): Promise<void> {
    try {
      await reservation.judgeAgain();
      this.interrupt('has lost its reservation');
    } catch (error) {
      rethrowBug(error);
      this.destroy(toError(error));
    }
  }

  /** Finds a dead target, and changes that come with no unit attention, as when tgt makes a LUN anew. */
  private async poll(): Promise<void> {
    if (this.isPolling || this.closing) return;
    this.isPolling = true;
    try {
      await this.checkReservation();
      if ((await readSize(this.unit)).sizeBytes !== this.info.sizeBytes) this.askForReview();
    } catch (error) {
      // What matters has reached `attention`, or has ended the connection.
      rethrowBug(error);
    } finally {
      this.isPolling = false;
    }
  }

  private askForReview(): void {
    this.isReviewDue = true;
    this.pause ??= this.reviewUntilKnown();
  }

  private async checkReservation(): Promise<void> {
    if (this.reservation && !(await this.reservation.isHeld())) this.conflict();
  }

  private async reviewUntilKnown(): Promise<void> {
    try {
      for (let count = 0; this.isReviewDue; count++) {
        if (count === MAX_REVIEWS_IN_A_ROW) return this.interrupt('keeps changing');
        this.isReviewDue = false;
        await this.review();
      }
    } catch (error) {
      rethrowBug(error);
      this.destroy(toError(error));
    } finally {
      this.pause = this.losing;
    }
  }

  /** Follows growth. For any other change it ends the session, so that the next one checks the disk. */
  private async review(): Promise<void> {
    const before = this.sectors.disk;
    const disk = await describeDisk(this.unit);
    const isSame =
      disk.identity === before.identity &&
      disk.weakIdentity === before.weakIdentity &&
      disk.sectorBytes === before.sectorBytes &&
      disk.sizeBytes >= before.sizeBytes &&
      disk.maxTransferBytes >= before.maxTransferBytes;
    if (!isSame) return this.interrupt('has shrunk, or is another disk now');
    await this.checkReservation();
    this.sectors.update(disk, await readMode(this.unit));
  }

  private interrupt(what: string): void {
    this.destroy(new BelayError('UNREACHABLE', `${this.unit.name} ${what}.`));
  }

  protected override refusal(): Promise<void> | undefined {
    if (this.connection.hasEnded) return Promise.reject(this.connection.reason!);
    return this.closing && Promise.reject(this.closedError());
  }

  private closedError(): BelayError {
    return new BelayError('CLOSED', `The session with ${this.unit.name} was closed.`);
  }
}
