import { BLOCK_BYTES } from '../../src/block-device.js';
import { BelayError, refuse } from '../../src/errors.js';
import { CHUNK_BYTES } from '../../src/util/chunks.js';
import { formatBytes, GIB, TIB } from '../../src/util/units.js';
import { SeenBlocks } from './meter.js';
import type { LineParser, TraceRecord } from './trace-fields.js';
import { parserFor } from './trace-formats.js';
import { linesOf } from './trace-lines.js';
import { SINGLE_HOST_POLICIES, type Workload } from './workload.js';

/** Each takes 24 bytes. */
const MAX_REQUESTS = 100_000_000;
const MAX_REQUEST_BYTES = GIB;
const MAX_DISKS = 2 ** 16;
const MAX_DISK_BYTES = 256 * TIB;
const PAGE_REQUESTS = 2 ** 16;
const SUGGESTED_SHARES = [0.1, 0.25, 0.5];

/** Reads an iolog of fio, the output of blkparse, or a CSV file. */
export async function readTrace(path: string): Promise<Workload> {
  let trace = new Trace();
  let firstStage = Infinity;
  let parse: LineParser | undefined;
  let lineNumber = 0;
  for await (const lines of linesOf(path)) {
    try {
      for (const raw of lines) {
        lineNumber++;
        const line = raw.normalize('NFKC').replace(/^[ \uFEFF]+|[ \r]+$/g, '');
        // Not any line that starts with #: a spreadsheet's #REF! is an error to report.
        if (line.trim() === '' || /^#(\s|$)/.test(line)) continue;
        const record = (parse ??= parserFor(line))(line);
        if (!record) continue;
        const { stage = 0 } = record;
        if (stage < firstStage) [trace, firstStage] = [new Trace(), stage];
        if (stage === firstStage) trace.add(record);
      }
    } catch (error) {
      if (!(error instanceof BelayError)) throw error;
      refuse(`${path}, line ${lineNumber}: ${error.message}. Correct the line or remove it.`);
    }
  }
  if (!trace.hasReads) refuse(`${path} has no reads, so no read cache could help it.`);
  return trace.workload();
}

/** All of a trace's disks lie behind one cache. */
class Trace {
  hasReads = false;
  /** Three numbers a request: the first block, the count of blocks (negative for a write), and the time. */
  private readonly pages: Float64Array[] = [];
  private count = 0;
  private firstMs: number | undefined;
  private readonly disks = new Map<string, number>();
  private readonly seen = new SeenBlocks();
  private footprintBytes = 0;

  add({ disk, isWrite, offset, lengthBytes, atMs = this.count }: TraceRecord): void {
    if (lengthBytes === 0) return;
    if (!this.disks.has(disk)) this.disks.set(disk, this.disks.size);
    if (this.disks.size > MAX_DISKS) refuse(`a trace names ${MAX_DISKS} files or disks at most`);
    if (this.count === MAX_REQUESTS) refuse(`a trace has ${MAX_REQUESTS} requests at most`);
    if (lengthBytes > MAX_REQUEST_BYTES) refuse(`a request is ${formatBytes(MAX_REQUEST_BYTES)} at most`);
    if (offset + lengthBytes > MAX_DISK_BYTES) refuse(`a disk is ${formatBytes(MAX_DISK_BYTES)} at most`);
    const base = this.disks.get(disk)! * (MAX_DISK_BYTES / BLOCK_BYTES);
    const block = base + Math.floor(offset / BLOCK_BYTES);
    const end = base + Math.ceil((offset + lengthBytes) / BLOCK_BYTES);
    if (this.count % PAGE_REQUESTS === 0) this.pages.push(new Float64Array(3 * PAGE_REQUESTS));
    this.firstMs ??= atMs;
    const request = [block, isWrite ? block - end : end - block, atMs - this.firstMs];
    this.pages.at(-1)!.set(request, 3 * (this.count++ % PAGE_REQUESTS));
    this.hasReads ||= !isWrite;
    this.footprintBytes += this.seen.add(block, end) * BLOCK_BYTES;
  }

  workload(): Workload {
    const { pages, count } = this;
    const sizes = SUGGESTED_SHARES.map(
      (share) => Math.ceil((share * this.footprintBytes) / CHUNK_BYTES) * CHUNK_BYTES,
    );
    return {
      hosts: 1,
      suggested: { policies: SINGLE_HOST_POLICIES, sizes: [...new Set(sizes)] },
      play(visit) {
        for (let request = 0; request < count; request++) {
          const page = pages[Math.floor(request / PAGE_REQUESTS)];
          const at = 3 * (request % PAGE_REQUESTS);
          const [block, blocks, atMs] = [page[at], page[at + 1], page[at + 2]];
          visit({ host: 0, client: 0, atMs, block, end: block + Math.abs(blocks), isWrite: blocks < 0 });
        }
      },
    };
  }
}
