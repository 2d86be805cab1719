// What every receiver of records checks before it logs them.
import type { LogReader } from '../../src/log/reader.js';
import {
  badBlocks,
  type Epoch,
  type LogRecord,
  unpackRecords,
  type WholeRecord,
} from '../../src/log/record.js';
import { malformed } from '../../src/rpc.js';

/** Throws unless `bytes` is one or more intact records of the volume, none from after the sender's epoch. */
export function checkedRecords(bytes: Buffer, volumeId: Buffer, epoch: Epoch): WholeRecord[] {
  const records = unpackRecords(bytes) ?? [];
  const isGood = (record: WholeRecord): boolean =>
    record.header.isOf(volumeId) && record.header.epoch <= epoch && badBlocks(record).length === 0;
  if (records.length === 0 || !records.every(isGood)) throw malformed('record');
  return records;
}

export function checkFollows({ tail, layout }: LogReader, { header }: LogRecord): void {
  if (header.sequence !== tail + 1 || header.epoch < layout.epochOf(tail)) throw malformed('stamp');
}
