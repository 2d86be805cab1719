import type { BlockDevice, Extent } from '../../src/block-device.js';
import type { Range } from '../../src/util/spans.js';
import type { Locks } from './locks.js';

export interface Change extends Range {
  readonly kind: 'data' | 'zero' | 'hole';
  readonly data?: Buffer;
}

/** How a host reaches the volume for now: through its own cache, or through the owner. Callers hold the locks. */
export interface Route {
  readonly locks: Locks;
  readonly isClosed: boolean;
  read(offset: number, target: Buffer): Promise<void>;
  change(change: Change): Promise<void>;
  flush(everyHost: boolean): Promise<void>;
  drain(): Promise<void>;
  extents(range: Range): Promise<Extent[]>;
  prefetch(range: Range): Promise<void>;
}

export function applyChange(device: BlockDevice, { start, end, kind, data }: Change): Promise<void> {
  return data ? device.write(start, data) : device.zero(start, end - start, { mayPunch: kind === 'hole' });
}

export function partOf(whole: Change, { start, end }: Range): Change {
  return { start, end, kind: whole.kind, data: whole.data?.subarray(start - whole.start, end - whole.start) };
}
