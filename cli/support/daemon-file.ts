// For commands that are no daemon, and take what they need from one's configuration file.
import { type FileLayers, layersOfSection, readConfigFile, sectionsOf } from '../../settings/file.js';
import { choice, path } from '../../settings/kinds.js';
import { type Layer, resolveSettings } from '../../settings/layers.js';
import type { Section } from '../../settings/schema.js';
import { optional, type Settings, type Values } from '../../settings/setting.js';
import { refuse } from '../../src/errors.js';

export const FILE_SETTINGS = {
  config: optional(path('FILE'), "A daemon's configuration file, for what the flags leave out"),
  daemon: optional(
    choice('serve', 'replica', 'store'),
    'With --config: the table to read, if it has several',
  ),
};

export interface DaemonFile extends FileLayers {
  readonly section: Section;
}

/** The daemons that the file sets up, `serve` first, or only the one that --daemon names. None without --config. */
export function daemonsIn({ config, daemon }: Partial<Values<typeof FILE_SETTINGS>>): DaemonFile[] {
  if (config === undefined) return daemon === undefined ? [] : refuse('--daemon goes with --config.');
  const file = readConfigFile(config);
  const present = sectionsOf(file);
  // A daemon may have only the keys above the first table from its file.
  const sections: Section[] = daemon ? [daemon] : present.length > 0 ? present : ['serve'];
  return sections.map((section) => ({ section, ...layersOfSection(file, section) }));
}

/** Flags and variables outrank the file, as they do for the daemon. */
export function resolveWithFile<S extends Settings>(
  settings: S,
  given: readonly Layer[],
  daemon: DaemonFile | undefined,
): Values<S> {
  return resolveSettings(settings, [...given, ...(daemon?.layers ?? [])]);
}
