// Finds a log's records in its segments. A record is "proven" once the catalog or a later record says that
// it was synced.
//
//   record                      proven                            not proven
//   header and data intact      kept                              kept
//   data fails its checksum     kept; found on use, and repaired  torn: the log ends before it
//   header missing or damaged   a gap, to be fetched from a copy  torn: the log ends before it
//   at or behind the mark       stale: ignored                    stale: ignored
import { BLOCK_BYTES } from '../block-device.js';
import { type LogName, parseLogFileName } from '../folder/log-name.js';
import type { Folder } from '../host/disk.js';
import { Layout } from './layout.js';
import { badBlocks, RecordHeader, type Sequence } from './record.js';
import { type PlacedHeader, Segment } from './segment.js';

const SCAN_BLOCKS = 2048;

export interface Gap {
  readonly first: Sequence;
  readonly last: Sequence;
}

export interface RecoveredLog {
  readonly layout: Layout;
  /** Every segment file, with records or not. */
  readonly segments: Segment[];
  /** Maps whose segment a power cut has taken. One would pass for that of the next segment with its number. */
  readonly strayMaps: string[];
  readonly gaps: Gap[];
  readonly proven: Sequence;
  /** More than the last record was cut off, which a kill in the middle of a write does not explain. */
  readonly lostRecords: boolean;
  /** Those that hold a record which is not proven, and those that lack a map, with what a scan found. */
  readonly unsealed: Map<Segment, PlacedHeader[] | undefined>;
}

/** Records back to back in a segment. Arrays of numbers, because there can be millions. */
interface Run {
  readonly segment: Segment;
  readonly first: Sequence;
  readonly fileBlock: number;
  readonly lengths: number[];
  readonly epochs: number[];
}

interface Findings {
  readonly runs: Run[];
  readonly scanned: Map<Segment, PlacedHeader[]>;
  proven: Sequence;
}

/** Changes no record. With no `mark`, the log starts at the oldest record that has no hole after it. It ends by `last`. */
export async function recoverLog(
  folder: Folder,
  name: LogName,
  known: { readonly mark: Sequence | undefined; readonly durable: Sequence },
  last: Sequence = Infinity,
): Promise<RecoveredLog> {
  const files = new Set(folder.list());
  const strayMaps = [...files].filter(
    (file) => parseLogFileName(file)?.salt === name.salt && !files.has(file.replace(/map$/, 'log')),
  );
  const segments = [...files]
    .map(parseLogFileName)
    .flatMap((file) =>
      file?.salt === name.salt && !file.isMap ? [new Segment(folder, name, file.number)] : [],
    );
  try {
    const found: Findings = { runs: [], scanned: new Map(), proven: known.durable };
    for (const segment of segments) await scanSegment(segment, known.mark ?? 0, found);
    found.runs.sort((a, b) => a.first - b.first);
    const torn = Math.min(await firstTorn(found), last + 1);
    found.proven = Math.min(found.proven, last);
    return { ...chain(found, known.mark ?? guessMark(found), torn), segments, strayMaps };
  } catch (error) {
    for (const segment of segments) segment.file.close();
    throw error;
  }
}

async function scanSegment(segment: Segment, mark: Sequence, found: Findings): Promise<void> {
  let placed = await segment.readMap();
  const first = segment.parse(await segment.readBlocks(0, 1), 0);
  if (!placed || !mapIsCurrent(placed, first?.header, mark)) {
    placed = await scan(segment, mark, found);
    found.scanned.set(segment, placed);
  }
  let run: Run | undefined;
  let end = 0;
  for (const { header, fileBlock } of placed) {
    if (header.sequence <= mark) continue;
    if (!run || header.sequence !== run.first + run.lengths.length || fileBlock !== end) {
      found.runs.push((run = { segment, first: header.sequence, fileBlock, lengths: [], epochs: [] }));
    }
    run.lengths.push(1 + header.blockCount);
    run.epochs.push(header.epoch);
    end = fileBlock + 1 + header.blockCount;
  }
}

/** A segment is reused only once its records are behind the mark, so a map with a later one is current. */
function mapIsCurrent(map: PlacedHeader[], first: RecordHeader | undefined, mark: Sequence): boolean {
  const last = map[map.length - 1].header.sequence;
  return first ? first.sequence <= last : last > mark;
}

/**
 * Finds the records after the mark. It looks at every block between them, so that a damaged header hides none.
 * Version 1 did not escape data, so it passes over a record's own blocks, and over records that are out of order.
 */
async function scan(segment: Segment, mark: Sequence, found: Findings): Promise<PlacedHeader[]> {
  const placed: PlacedHeader[] = [];
  const fileBlocks = Math.ceil(segment.file.sizeBytes() / BLOCK_BYTES);
  let last = mark;
  for (let start = 0, index: number; start < fileBlocks; start += index) {
    const blocks = await segment.readBlocks(start, Math.min(SCAN_BLOCKS, fileBlocks - start));
    for (index = 0; index < blocks.length / BLOCK_BYTES; index++) {
      const record = segment.parse(blocks, index);
      if (!record) continue;
      found.proven = Math.max(found.proven, record.durable);
      if (record.header.sequence <= last) continue;
      placed.push({ header: new RecordHeader(Buffer.from(record.header.bytes)), fileBlock: start + index });
      last = record.header.sequence;
      index += record.header.blockCount;
    }
  }
  return placed;
}

function guessMark({ runs, proven }: Findings): Sequence {
  let mark = 0;
  let tail = 0;
  for (const { first, lengths } of runs) {
    if (first > tail + 1 && (tail < proven || tail === 0)) mark = first - 1;
    else if (first > tail + 1) break;
    tail = Math.max(tail, first + lengths.length - 1);
  }
  return mark;
}

function* recordsOf(runs: readonly Run[]): Generator<[Run, index: number, fileBlock: number]> {
  for (const run of runs) {
    for (let index = 0, at = run.fileBlock; index < run.lengths.length; at += run.lengths[index++]) {
      yield [run, index, at];
    }
  }
}

/** Reads the records that are not proven, newest first, for each may prove those before it. */
async function firstTorn(found: Findings): Promise<Sequence> {
  const bad: Sequence[] = [];
  for (const run of found.runs.toReversed()) {
    if (run.first + run.lengths.length - 1 <= found.proven) continue;
    for (const [, index, fileBlock] of [...recordsOf([run])].reverse()) {
      const sequence = run.first + index;
      if (sequence <= found.proven) break;
      const record = run.segment.parse(await run.segment.readBlocks(fileBlock, run.lengths[index]), 0);
      if (record) run.segment.escaper.restore(record);
      if (record?.header.sequence === sequence) found.proven = Math.max(found.proven, record.durable);
      if (record?.header.sequence !== sequence || badBlocks(record).length > 0) bad.push(sequence);
    }
  }
  return bad.reduce(
    (torn, sequence) => (sequence > found.proven ? Math.min(torn, sequence) : torn),
    Infinity,
  );
}

function chain(
  found: Findings,
  mark: Sequence,
  torn: Sequence,
): Omit<RecoveredLog, 'segments' | 'strayMaps'> {
  const layout = new Layout(mark);
  const gaps: Gap[] = [];
  const unsealed: RecoveredLog['unsealed'] = new Map(found.scanned);
  const missUpTo = (last: Sequence): void => {
    if (last <= layout.tail) return;
    gaps.push({ first: layout.tail + 1, last });
    while (layout.tail < last) layout.addGap();
  };
  for (const [{ segment, first, lengths, epochs }, index, fileBlock] of recordsOf(found.runs)) {
    const sequence = first + index;
    if (sequence > found.proven && !unsealed.has(segment)) unsealed.set(segment, undefined);
    missUpTo(Math.min(sequence - 1, found.proven));
    if (sequence === layout.tail + 1 && sequence < torn)
      layout.add(epochs[index], segment, fileBlock, lengths[index]);
  }
  missUpTo(found.proven);
  const lostRecords = found.runs.some(({ first, lengths }) => first + lengths.length - 1 > layout.tail + 1);
  return { layout, gaps, unsealed, lostRecords, proven: found.proven };
}
