import { BLOCK_BYTES } from '../../src/block-device.js';
import { hasCode } from '../../src/errors.js';
import type { DiskFile, FileOptions, Folder } from '../../src/host/disk.js';

/**
 * The folder, with zeros for each block that the disk cannot read, so that a bad sector counts as damage and hides
 * nothing else. Not for a daemon, which would cut its log short over an error that may pass.
 */
export function salvaging(folder: Folder, onUnreadable: (file: string) => void): Folder {
  const open = (name: string, options?: FileOptions): DiskFile => {
    const file = folder.open(name, options);
    const read = async (position: number, target: Buffer): Promise<void> => {
      try {
        await file.read(position, target);
      } catch (error) {
        if (!hasCode(error, 'EIO')) throw error;
        if (target.length <= BLOCK_BYTES) {
          target.fill(0);
          return onUnreadable(name);
        }
        for (let at = 0; at < target.length; at += BLOCK_BYTES)
          await read(position + at, target.subarray(at, at + BLOCK_BYTES));
      }
    };
    return {
      read,
      sizeBytes: () => file.sizeBytes(),
      write: (position, parts) => file.write(position, parts),
      truncate: (sizeBytes) => file.truncate(sizeBytes),
      sync: () => file.sync(),
      close: () => file.close(),
    };
  };
  return Object.assign(Object.create(folder) as Folder, { open });
}
