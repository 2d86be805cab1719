// From 256 up, targets disagree on how a LUN is written: the standard adds a flag, and LIO does not.
import { reportLuns } from './scsi.js';
import type { TaskQueue } from './tasks.js';
import { LogicalUnit } from './unit.js';
import { MAX_LUN } from './uri.js';

const FLAT_SPACE = 0x4000;

/** The target's LUNs, as it writes them. */
export async function listAddresses(tasks: TaskQueue, targetName: string): Promise<number[]> {
  const report = await new LogicalUnit(tasks, 0, targetName).ask(reportLuns(MAX_LUN + 1));
  const count = Math.floor(Math.min(report.readUInt32BE(0), report.length - 8) / 8);
  return Array.from({ length: count }, (_, index) => report.readUInt16BE(8 + 8 * index));
}

/** The address that a URI's LUN stands for, on a target that lists these. */
export function addressOf(lun: number, listed: readonly number[]): number {
  const flat = FLAT_SPACE | lun;
  return lun < 256 || (listed.includes(lun) && !listed.includes(flat)) ? lun : flat;
}

export async function findUnit(tasks: TaskQueue, targetName: string, lun: number): Promise<LogicalUnit> {
  const listed = lun < 256 ? [] : await listAddresses(tasks, targetName);
  return new LogicalUnit(tasks, addressOf(lun, listed), `LUN ${lun} of ${targetName}`);
}
