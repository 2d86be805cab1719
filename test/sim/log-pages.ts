import type { SimDisk } from './disk.js';
import type { Write } from './history.js';
import type { Inode } from './inode.js';
import { PAGE_BYTES } from './pages.js';
import { patternWord } from './pattern.js';
import { BLOCK_SECTORS } from './workload.js';

/** Where the disk's logs have this block of the write, synced or not. */
export function* logPagesOf(
  disk: SimDisk,
  write: Write,
  block: number,
): Generator<{ inode: Inode; position: number }> {
  const word = patternWord(write.id, block * BLOCK_SECTORS);
  for (const { files } of disk.folders.values())
    for (const [name, inode] of files.entries)
      if (name.endsWith('.log'))
        for (const [index, page] of inode.image.pages)
          if (page.readInt32LE() === word) yield { inode, position: index * PAGE_BYTES };
}
