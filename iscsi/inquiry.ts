import { BelayError, ignoring } from '../src/errors.js';
import { GIB, KIB, MIB } from '../src/util/units.js';
import { namesOf, type Names } from './identity.js';
import { MAX_TRANSFER_BYTES } from './negotiation.js';
import { inquiry, readCapacity, senseCachingMode } from './scsi.js';
import { printable } from './text.js';
import type { LogicalUnit } from './unit.js';

/** What a LUN says about itself. A limit of 0 means that belay does not use the command. */
export interface Disk extends Names, Size {
  readonly model: string;
  readonly maxTransferBytes: number;
  /** Deallocating may skip what does not fill one of these. */
  readonly granuleBytes: number;
  /** Where the first granule starts. */
  readonly granuleOffset: number;
  readonly maxUnmapBytes: number;
  /** WRITE SAME that deallocates. */
  readonly maxPunchBytes: number;
  /** WRITE SAME that writes. */
  readonly maxFillBytes: number;
}

interface Size {
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  /** It says that it can deallocate, though belay may not be able to use that. */
  readonly isThin: boolean;
  /** Without this, deallocated sectors could read as anything. */
  readonly deallocatesToZeros: boolean;
}

export interface Mode {
  readonly readOnly: boolean;
  readonly hasFua: boolean;
  readonly mayCacheWrites: boolean;
}

const PAGE = { list: 0x00, identifiers: 0x83, limits: 0xb0, provisioning: 0xb2 } as const;
const DIRECT_ACCESS = 0x00;
const CONTROLLER = 0x0c;
// tgt's byte counts wrap at 4 GiB, though it states no limit.
const MAX_RANGE_BYTES = GIB;
const MAX_FILL_BYTES = 32 * MIB;

export async function describeDisk(unit: LogicalUnit): Promise<Disk> {
  const standard = await unit.ask(inquiry());
  refuseOtherDevice(unit, standard[0]);
  const size = await readSize(unit);
  const { sectorBytes, deallocatesToZeros } = size;

  const [identifiers, limits, provisioning] = await readPages(unit);
  const limit = (sectors: number, maxBytes: number): number =>
    Math.min(sectors * sectorBytes || maxBytes, maxBytes);
  const unmapSectors = limits.readUInt32BE(20);
  const sameSectors = Number(limits.readBigUInt64BE(36));
  const hasUnmap = deallocatesToZeros && (provisioning[5] & 0x80) !== 0 && unmapSectors > 0;
  const hasPunch = deallocatesToZeros && (provisioning[5] & 0x40) !== 0;
  return {
    model: printable(standard.toString('latin1', 8, 32)).replace(/ +/g, ' '),
    ...namesOf(identifiers),
    ...size,
    maxTransferBytes: limit(limits.readUInt32BE(8), MAX_TRANSFER_BYTES),
    granuleBytes: (limits.readUInt32BE(28) || 1) * sectorBytes,
    granuleOffset: limits[32] & 0x80 ? (limits.readUInt32BE(32) & 0x7fff_ffff) * sectorBytes : 0,
    maxUnmapBytes: hasUnmap ? limit(unmapSectors, MAX_RANGE_BYTES) : 0,
    maxPunchBytes: hasPunch ? limit(sameSectors, MAX_RANGE_BYTES) : 0,
    maxFillBytes: sameSectors > 0 ? limit(sameSectors, MAX_FILL_BYTES) : 0,
  };
}

export async function readSize(unit: LogicalUnit): Promise<Size> {
  const capacity = await unit.ask(readCapacity());
  const sectorBytes = capacity.readUInt32BE(8);
  const sizeBytes = Number(capacity.readBigUInt64BE(0) + 1n) * sectorBytes;
  if (!Number.isInteger(Math.log2(sectorBytes)) || sectorBytes < 512 || sectorBytes > 64 * KIB) {
    const message = `${unit.name} has ${sectorBytes}-byte sectors. Format it with 512 or 4096.`;
    throw new BelayError('UNSUPPORTED', message);
  }
  if (!Number.isSafeInteger(sizeBytes)) throw new BelayError('UNSUPPORTED', `${unit.name} is 8 PiB or more.`);
  const isThin = (capacity[14] & 0x80) !== 0;
  return { sizeBytes, sectorBytes, isThin, deallocatesToZeros: (capacity[14] & 0xc0) === 0xc0 };
}

/** Assumes the worst of a LUN that will not say, as tgt will not under another's reservation. */
export async function readMode(unit: LogicalUnit): Promise<Mode> {
  const mode = await unit.ask(senseCachingMode()).catch(ignoring('UNSUPPORTED', 'FOREIGN'));
  if (!mode) return { readOnly: false, hasFua: false, mayCacheWrites: true };
  const page = mode.subarray(4 + mode[3]);
  return {
    readOnly: (mode[2] & 0x80) !== 0,
    hasFua: (mode[2] & 0x10) !== 0,
    mayCacheWrites: (page[0] & 0x3f) !== 0x08 || (page[2] & 0x04) !== 0,
  };
}

function refuseOtherDevice(unit: LogicalUnit, kind: number): void {
  if (kind === DIRECT_ACCESS) return;
  const isAbsent = kind >> 5 !== 0 || kind === 0x1f;
  const what = isAbsent ? 'does not exist' : `is ${kind === CONTROLLER ? 'a controller, ' : ''}not a disk`;
  throw new BelayError('NOT_FOUND', `${unit.name} ${what}. \`belay discover\` lists the target's disks.`);
}

/** A page that the LUN lacks is all zeros. */
async function readPages(unit: LogicalUnit): Promise<Buffer[]> {
  const list = await unit.askIfSupported(inquiry(PAGE.list));
  const listed = list?.subarray(4, 4 + list.readUInt16BE(2));
  const pages = [];
  for (const page of [PAGE.identifiers, PAGE.limits, PAGE.provisioning]) {
    const command = inquiry(page, KIB);
    if (listed?.includes(page)) await unit.runIfSupported(command);
    pages.push(command.input!);
  }
  return pages;
}
