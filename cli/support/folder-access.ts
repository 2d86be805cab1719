// Finds the folder that `inspect` and `recover` work on.
import { existingFolder } from '../../settings/kinds.js';
import { resolveSettings } from '../../settings/layers.js';
import { SECTIONS } from '../../settings/schema.js';
import { optional, type Values } from '../../settings/setting.js';
import { replicaFolderOf, volumesOf } from '../../settings/volumes.js';
import { refuse } from '../../src/errors.js';
import { type DaemonFile, daemonsIn, FILE_SETTINGS } from './daemon-file.js';

export const FOLDER_SETTINGS = {
  dir: optional(
    existingFolder,
    'A cache or replica folder, whose daemon is stopped; unset, that of --config',
  ),
  ...FILE_SETTINGS,
};

export interface ChosenFolder {
  readonly dir: string;
  readonly daemon?: DaemonFile;
  /** Of a cache's volume. */
  readonly name?: string;
  /** The URIs that the daemon has for its sources. A folder stores none of their passwords. */
  readonly sources: readonly string[];
}

function foldersOf(daemon: DaemonFile): ChosenFolder[] {
  if (daemon.section === 'store') return [];
  if (daemon.section === 'replica') {
    const { dir, 'allow-source': sources } = resolveSettings(SECTIONS.replica, daemon.layers);
    return [{ dir, daemon, sources }];
  }
  const values = resolveSettings(SECTIONS.serve, daemon.layers);
  const volumes = values.cache === undefined && daemon.volumeTables.length === 0 ? [] : volumesOf(daemon);
  const replicaFolder = replicaFolderOf(values, volumes);
  return [
    ...volumes.map(({ cache, name, source }) => ({ dir: cache, daemon, name, sources: [source].flat() })),
    ...(replicaFolder ? [{ dir: replicaFolder, daemon, sources: values['allow-source'] }] : []),
  ];
}

export function chooseFolder(values: Values<typeof FOLDER_SETTINGS> & { name?: string }): ChosenFolder {
  const { dir, name, config } = values;
  const daemons = daemonsIn(values);
  const folders = daemons.flatMap(foldersOf);
  // A folder that was moved away is still reached with the file's credentials.
  if (dir !== undefined)
    return (
      folders.find((folder) => folder.dir === dir) ?? {
        dir,
        daemon: daemons.at(0),
        sources: folders.flatMap(({ sources }) => sources),
      }
    );
  if (folders.length === 0)
    refuse('DIR is missing. Name a cache or replica folder, or a --config that has one.');
  const named = folders.filter((folder) => name !== undefined && folder.name === name);
  const candidates = named.length > 0 ? named : folders;
  if (candidates.length > 1)
    refuse(`${config} has several folders. Name one of them: ${folders.map((each) => each.dir).join(', ')}.`);
  return { ...candidates[0], dir: existingFolder.parse(candidates[0].dir, '/') };
}
