import { BLOCK_BYTES } from '../block-device.js';
import { isOutOfSpace } from '../errors.js';
import type { Folder } from '../host/disk.js';
import { fileBlockOf } from './reader.js';
import type { RecoveredLog } from './recovery.js';
import type { SegmentPool } from './segment-pool.js';

const REWRITE_BLOCKS = 256;

/** Makes what recovery kept durable, and removes all that it left out, so that a torn record never comes back. */
export async function trimTail(folder: Folder, pool: SegmentPool, recovered: RecoveredLog): Promise<void> {
  const { layout, gaps, segments, unsealed, strayMaps } = recovered;
  for (const map of strayMaps) folder.remove(map);
  for (const { segment, last } of layout.spans) segment.lastSequence = last;
  if (gaps.length > 0) {
    for (const segment of unsealed.keys()) await segment.file.sync();
    return folder.sync();
  }
  const [kept, unused] = [true, false].map((used) => segments.filter((one) => one.lastSequence > 0 === used));
  for (const segment of unused) pool.discard(segment);
  for (const segment of kept) if (unsealed.has(segment)) await segment.cutAfterLast(unsealed.get(segment));
  await folder.sync();
  const last = layout.spans.at(-1)?.segment;
  for (const segment of kept) if (segment !== last) segment.seal();
  if (last && unsealed.has(last)) pool.reopen(last);
  pool.release(layout.mark);
}

/** Until a reboot, pages whose sync failed read well, and no later sync writes them unless they change. */
export async function rewriteUnproven({ layout, proven }: RecoveredLog): Promise<void> {
  const buffer = Buffer.allocUnsafe(REWRITE_BLOCKS * BLOCK_BYTES);
  try {
    for (const span of layout.spans) {
      for (let at = Math.max(span.position, layout.endOf(proven)); at < span.end; at += REWRITE_BLOCKS) {
        const fileBlock = fileBlockOf(span, at);
        const blocks = await span.segment.readBlocks(
          fileBlock,
          Math.min(REWRITE_BLOCKS, span.end - at),
          buffer,
        );
        span.segment.file.write(fileBlock * BLOCK_BYTES, [blocks]);
      }
    }
  } catch (error) {
    // A full copy-on-write file system must not keep the log from being drained.
    if (!isOutOfSpace(error)) throw error;
  }
}
