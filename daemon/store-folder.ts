import { statSync } from 'node:fs';
import { describeMissing } from '../sources/file/missing.js';
import { locate } from '../sources/locate.js';
import { refuse } from '../src/errors.js';
import { awaitsMount } from './folder-guard.js';

interface DiskValues {
  readonly disk: string | undefined;
  readonly name?: string;
  readonly export?: readonly { readonly name: string; readonly uri: string }[];
}

/** The disk that the empty name selects, if there is one, comes first. */
export function storeDisksOf({
  disk,
  name = '',
  export: others = [],
}: DiskValues): { name: string; uri: string; isDefault?: boolean }[] {
  const disks = [...(disk === undefined ? [] : [{ name, uri: disk, isDefault: true }]), ...others];
  const [names, places] = [new Set<string>(), new Set<string>()];
  for (const { name, uri } of disks) {
    const place = JSON.stringify(locate(uri));
    if (names.has(name)) refuse(`Two disks are exported as "${name}". Give each its own name.`);
    if (places.has(place))
      refuse(`The disk of "${name}" is exported twice, and a disk can have only one fence.`);
    names.add(name);
    places.add(place);
  }
  return disks;
}

/** Never beside a device: /dev is emptied at each boot, and the fence must outlast that. */
export function storeFolderOf({
  disk,
  dir,
  'state-dir': stateFolder,
}: {
  disk: string | undefined;
  dir: string | undefined;
  'state-dir'?: string;
}): string {
  if (dir !== undefined) return dir;
  if (disk === undefined)
    refuse('FILE|URI is missing. Name the disk to export or, for several, give --export and --dir.');
  const { protocol, path } = locate(disk);
  if (protocol === 'file' && awaitsMount(`${path}.belay/witness`, stateFolder)) return `${path}.belay`;
  const found =
    protocol === 'file' && (statSync(path, { throwIfNoEntry: false }) ?? refuse(describeMissing(path)));
  if (found && found.isFile()) return `${path}.belay`;
  refuse('--dir is missing. Unless the disk is a plain file, name a folder for the fence and the votes.');
}
