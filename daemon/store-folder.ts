import { statSync } from 'node:fs';
import { describeMissing } from '../sources/file/missing.js';
import { locate } from '../sources/locate.js';
import { refuse } from '../src/errors.js';
import { awaitsMount } from './folder-guard.js';

/** Never beside a device: /dev is emptied at each boot, and the fence must outlast that. */
export function storeFolderOf({
  disk,
  dir,
  'state-dir': stateFolder,
}: {
  disk: string;
  dir: string | undefined;
  'state-dir'?: string;
}): string {
  if (dir !== undefined) return dir;
  const { protocol, path } = locate(disk);
  if (protocol === 'file' && awaitsMount(`${path}.belay/witness`, stateFolder)) return `${path}.belay`;
  const found =
    protocol === 'file' && (statSync(path, { throwIfNoEntry: false }) ?? refuse(describeMissing(path)));
  if (found && found.isFile()) return `${path}.belay`;
  refuse('--dir is missing. Unless the disk is a plain file, name a folder for the fence and the votes.');
}
