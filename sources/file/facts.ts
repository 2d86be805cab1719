// What Linux tells about a file or a block device. Elsewhere the answers are the careful ones.
import { existsSync, readFileSync, statfsSync, statSync, type BigIntStats } from 'node:fs';
import { BelayError, refuse } from '../../src/errors.js';

const SYSFS_SECTOR_BYTES = 512;
/** ext4, XFS, Btrfs, ZFS, F2FS and tmpfs: they punch holes, and their inodes and birth times last. */
const LOCAL_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0xf2f52010, 0x01021994];
/** overlayfs and ramfs, which no other host sees either. Every other kind may be a network or cluster file system. */
const PRIVATE_FILE_SYSTEMS = [...LOCAL_FILE_SYSTEMS, 0x794c7630, 0x858458f6];
/** A multiple of the sector size of any device that a file system is likely to be on. */
const FILE_SECTOR_BYTES = 4096;
const DEVICE_IDS = ['dm/uuid', 'md/uuid', 'wwid', 'device/wwid'];

export interface FileFacts {
  readonly sizeBytes: number;
  readonly canPunch: boolean;
  readonly readOnly: boolean;
  readonly isDevice: boolean;
  /** Another host may see the same bytes. */
  readonly mayBeShared: boolean;
  /** A device that can discard may have no space behind some blocks, and writing zeros would give them some. */
  readonly mayBeThin: boolean;
  /** Direct I/O, and a device's holes, start and end on multiples of this. */
  readonly sectorBytes: number;
  readonly identity?: string;
}

export function factsOfFile(path: string, stats: BigIntStats): FileFacts {
  if (stats.isBlockDevice()) return factsOfDevice(path, stats);
  if (!stats.isFile()) refuse(`${path} is neither a file nor a block device. Name one of those.`);
  const type = process.platform === 'linux' ? statfsSync(path).type >>> 0 : undefined;
  const isLocal = type !== undefined && LOCAL_FILE_SYSTEMS.includes(type);
  const isKnown = isLocal && stats.birthtimeNs > 0n && hasBirthTimes();
  return {
    sizeBytes: Number(stats.size),
    canPunch: isLocal,
    readOnly: false,
    isDevice: false,
    mayBeShared: type !== undefined && !PRIVATE_FILE_SYSTEMS.includes(type),
    mayBeThin: false,
    sectorBytes: FILE_SECTOR_BYTES,
    identity: isKnown ? `file:${stats.ino}:${stats.birthtimeNs}` : undefined,
  };
}

/** A device's node may be made anew, and still leads to that device. */
export function isSameFile(one: BigIntStats, other: BigIntStats): boolean {
  if (one.isBlockDevice()) return other.isBlockDevice() && one.rdev === other.rdev;
  return one.dev === other.dev && one.ino === other.ino;
}

/** Where statx is barred, Node passes the change time off as the birth time, even for /proc, which has none. */
function hasBirthTimes(): boolean {
  return statSync('/proc/version', { throwIfNoEntry: false })?.birthtimeMs === 0;
}

/** Undefined for a device that /sys does not show. */
export function sizeOf(stats: BigIntStats): number | undefined {
  if (!stats.isBlockDevice()) return Number(stats.size);
  const sectors = attribute(`${sysfsFolderOf(stats)}/size`);
  return sectors ? Number(sectors) * SYSFS_SECTOR_BYTES : undefined;
}

function sysfsFolderOf({ rdev }: BigIntStats): string {
  const major = ((rdev >> 8n) & 0xfffn) | ((rdev >> 32n) & 0xfffff000n);
  const minor = (rdev & 0xffn) | ((rdev >> 12n) & 0xffffff00n);
  return `/sys/dev/block/${major}:${minor}`;
}

function factsOfDevice(path: string, stats: BigIntStats): FileFacts {
  const own = sysfsFolderOf(stats);
  const sizeBytes = sizeOf(stats);
  if (sizeBytes === undefined) {
    throw new BelayError(
      'UNSUPPORTED',
      `The size of ${path} is not in /sys. Mount sysfs, or export it over NBD.`,
    );
  }
  const disk = existsSync(`${own}/partition`) ? `${own}/..` : own;
  const diskId = DEVICE_IDS.map((name) => attribute(`${disk}/${name}`)).find(Boolean);
  return {
    sizeBytes,
    canPunch: Number(attribute(`${disk}/queue/write_zeroes_max_bytes`)) > 0,
    readOnly: attribute(`${own}/ro`) === '1',
    isDevice: true,
    mayBeShared: true,
    mayBeThin: Number(attribute(`${disk}/queue/discard_max_bytes`)) > 0,
    sectorBytes: Number(attribute(`${disk}/queue/logical_block_size`) ?? SYSFS_SECTOR_BYTES),
    identity: diskId && `device:${diskId}:${attribute(`${own}/start`) ?? 0}`,
  };
}

function attribute(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch {
    return undefined;
  }
}
