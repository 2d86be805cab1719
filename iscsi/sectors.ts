import type { BlockDevice, DeviceInfo, WriteOptions, ZeroOptions } from '../src/block-device.js';
import { hasCode, toError } from '../src/errors.js';
import { inPieces, writeZeros } from '../src/source/align.js';
import type { Disk, Mode } from './inquiry.js';
import { Puncher, punchPieceBytes, type PunchTarget } from './punch.js';
import * as scsi from './scsi.js';
import type { LogicalUnit } from './unit.js';

/** A LUN, for requests of whole sectors that fit one transfer. */
export class SectorDevice implements BlockDevice, PunchTarget {
  info!: DeviceInfo;
  disk!: Disk;
  private mode!: Mode;
  private readonly puncher = new Puncher(this);
  private hasDeallocated = false;
  private punchFailed = false;
  private fillFailed = false;
  private hasMap = true;

  constructor(
    private readonly unit: LogicalUnit,
    disk: Disk,
    mode: Mode,
    /** Rejects unless this session may still write. */
    private readonly confirmOwner: () => Promise<void> | undefined,
  ) {
    this.update(disk, mode);
  }

  update(disk: Disk, mode: Mode): void {
    this.disk = disk;
    this.mode = mode;
    const canPunch = punchPieceBytes(disk) > 0 && !this.punchFailed;
    this.info = { sizeBytes: disk.sizeBytes, readOnly: mode.readOnly, canPunch };
  }

  read(offset: number, target: Buffer): Promise<void> {
    const { sectorBytes } = this.disk;
    return this.unit.run(scsi.read(offset / sectorBytes, target.length / sectorBytes, target));
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    const { sectorBytes } = this.disk;
    const { hasFua } = this.mode;
    const fua = options?.fua ?? false;
    const written = this.unit.run(
      scsi.write(offset / sectorBytes, data.length / sectorBytes, data, fua && hasFua),
    );
    return fua && !hasFua ? written.then(() => this.flush()) : written;
  }

  async zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    const isPunched = options?.mayPunch && this.info.canPunch && (await this.punch(offset, lengthBytes));
    if (!isPunched) await this.fill(offset, lengthBytes);
    if (options?.fua) await this.flush();
  }

  async trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    const { sectorBytes, maxUnmapBytes, maxPunchBytes } = this.disk;
    const discard = (at: number, bytes: number): Promise<void> =>
      maxUnmapBytes > 0
        ? this.runAsOwner(scsi.unmap(at / sectorBytes, bytes / sectorBytes))
        : this.deallocate(at, bytes);
    const pieceBytes = maxUnmapBytes || maxPunchBytes;
    if (pieceBytes > 0) await this.attempt(inPieces(offset, lengthBytes, pieceBytes, discard));
    if (options?.fua) await this.flush();
  }

  async deallocate(offset: number, lengthBytes: number): Promise<void> {
    const { sectorBytes, maxPunchBytes } = this.disk;
    const [sector, count] = [offset / sectorBytes, lengthBytes / sectorBytes];
    await this.runAsOwner(
      maxPunchBytes > 0
        ? scsi.writeSame(sector, count, Buffer.alloc(sectorBytes), true)
        : scsi.unmap(sector, count),
    );
    this.hasDeallocated = true;
  }

  async isHole(offset: number, lengthBytes: number): Promise<boolean> {
    const DEALLOCATED = 1;
    const { sectorBytes } = this.disk;
    const command = scsi.getLbaStatus(offset / sectorBytes);
    if (this.hasMap && !(await this.attempt(this.unit.run(command)))) this.hasMap = false;
    const reply = command.input!;
    const start = Number(reply.readBigUInt64BE(8)) * sectorBytes;
    const end = start + reply.readUInt32BE(16) * sectorBytes;
    return this.hasMap && (reply[20] & 0xf) === DEALLOCATED && start <= offset && offset + lengthBytes <= end;
  }

  async fill(offset: number, lengthBytes: number): Promise<void> {
    const { sectorBytes, maxFillBytes, maxTransferBytes } = this.disk;
    if (maxFillBytes > 0 && !this.fillFailed) {
      const zeros = Buffer.alloc(sectorBytes);
      const writeSame = (at: number, bytes: number): Promise<void> =>
        this.runAsOwner(scsi.writeSame(at / sectorBytes, bytes / sectorBytes, zeros, false));
      if (await this.attempt(inPieces(offset, lengthBytes, maxFillBytes, writeSame))) return;
      this.fillFailed = true;
    }
    await writeZeros((at, zeros) => this.write(at, zeros), offset, lengthBytes, maxTransferBytes);
  }

  async flush(): Promise<void> {
    try {
      await this.unit.run(scsi.synchronizeCache());
    } catch (error) {
      if (hasCode(error, 'UNSUPPORTED') && !this.mode.mayCacheWrites) return;
      // The target may have dropped the data, and would answer a second flush with success.
      this.unit.tasks.connection.destroy(toError(error));
      throw error;
    }
  }

  /** The session owns the connection. */
  async close(): Promise<void> {}

  /** False if the range has yet to be zeroed. */
  private async punch(offset: number, lengthBytes: number): Promise<boolean> {
    if (await this.attempt(this.puncher.punch(offset, lengthBytes))) {
      if (this.puncher.zeroes !== false) return true;
    } else if (this.hasDeallocated) {
      // One bad block does not make a thin LUN thick.
      return false;
    }
    this.punchFailed = true;
    this.update(this.disk, this.mode);
    return false;
  }

  /** tgt lets UNMAP and WRITE SAME through a reservation, so a command that it does check goes first. */
  private async runAsOwner(command: scsi.Command): Promise<void> {
    await this.confirmOwner();
    await this.unit.run(command);
  }

  /** False if the target cannot do it. tgt reports an I/O error where its file system has no holes. */
  private async attempt(work: Promise<void>): Promise<boolean> {
    try {
      await work;
      return true;
    } catch (error) {
      if (hasCode(error, 'UNSUPPORTED', 'IO') && !this.unit.tasks.connection.reason) return false;
      throw error;
    }
  }
}
