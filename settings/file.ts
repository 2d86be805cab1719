import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parse, TomlError } from 'smol-toml';
import { z } from 'zod';
import { hasCode, messageOf, refuse } from '../src/errors.js';
import { didYouMean } from '../src/util/suggest.js';
import { type Layer, resolveSettings } from './layers.js';
import { COMMON_SETTINGS, CONFIG_SETTING, type Section, SECTIONS, VOLUME_SETTINGS } from './schema.js';
import type { Settings } from './setting.js';
import { readTextFile } from './text-file.js';

export interface ConfigFile {
  readonly common: Layer;
  readonly sections: Partial<Record<Section, Layer>>;
  readonly volumeTables: readonly Layer[];
}

const MAX_VOLUME_FILES = 4096;
const TABLE = z.record(z.string(), z.unknown());
const HOMES: Record<string, Settings> = {
  '[[volume]]': VOLUME_SETTINGS,
  '[serve]': SECTIONS.serve,
  '[replica]': SECTIONS.replica,
  '[store]': SECTIONS.store,
};

function parseToml(path: string): Record<string, unknown> {
  try {
    return parse(readTextFile(path, 'configuration file'));
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The rest of the message quotes the file, which may hold a secret.
    const cause = error.message.split('\n')[0].replace('Invalid TOML document: ', '');
    refuse(
      `${path}, line ${error.line}: ${cause}. Write key = "value", with straight quotes round sizes, times and paths.`,
    );
  }
}

/** Editors and package managers leave files of other names. */
function volumeFilesBeside(path: string): string[] {
  const folder = join(dirname(path), 'volumes.d');
  let names: string[];
  try {
    names = readdirSync(folder).filter((name) => /^[^.#].*\.toml$/.test(name));
  } catch (error) {
    return hasCode(error, 'ENOENT') ? [] : refuse(`Cannot read ${folder}: ${messageOf(error)}.`);
  }
  if (names.length > MAX_VOLUME_FILES) refuse(`${folder} holds more than ${MAX_VOLUME_FILES} files.`);
  return names.sort().map((name) => join(folder, name));
}

function unknownKey(key: string, known: readonly string[]): string {
  const homes = Object.keys(HOMES).filter((home) => Object.hasOwn(HOMES[home], key));
  if (homes.length > 0) return `it belongs under ${homes.join(' or ')}.`;
  return `there is no such key.${didYouMean(key, known)}`;
}

/** Checks every key of the file, whichever daemon reads it. Values are checked as they are resolved. */
export function readConfigFile(path: string): ConfigFile {
  const mistakes: string[] = [];
  const layerOf = (
    title: string,
    table: unknown,
    settings: Settings,
    tables: string[] = [],
    file = path,
  ): Layer => {
    const spell = (key: string): string => `${file}: ${title}${title && ' '}${key}`;
    const values =
      TABLE.safeParse(table).data ?? refuse(`${file}: write ${title} as a table, with keys below it.`);
    for (const key of Object.keys(values)) {
      if (!Object.hasOwn(settings, key)) {
        mistakes.push(`${spell(key)}: ${unknownKey(key, [...Object.keys(settings), ...tables])}`);
      } else if (settings[key].flagOnly) {
        mistakes.push(`${spell(key)}: this would act at every start. Give --${key} once, as a flag.`);
      }
    }
    return { origin: 'file', values, folder: dirname(path), spell };
  };

  const { volume = [], serve, replica, store, ...top } = parseToml(path);
  const common = layerOf('', top, COMMON_SETTINGS, ['volume', ...Object.keys(SECTIONS)]);
  const sections: ConfigFile['sections'] = {};
  for (const [section, table] of Object.entries({ serve, replica, store }) as [Section, unknown][]) {
    if (table !== undefined) sections[section] = layerOf(`[${section}]`, table, SECTIONS[section]);
  }
  const tablesIn = (file: string, tables: unknown): Layer[] =>
    [tables].flat().map((table, at) => layerOf(`[[volume]] ${at + 1}`, table, VOLUME_SETTINGS, [], file));
  const volumeTables = tablesIn(path, volume);
  const files = volumeFilesBeside(path);
  // Every table would inherit that source, and the volume itself would vanish.
  if (files.length > 0 && sections.serve?.values.source !== undefined)
    mistakes.push(`${path}: with files in volumes.d, move [serve]'s volume into a [[volume]] table.`);
  for (const file of files) {
    const { volume: tables = [], ...stray } = parseToml(file);
    for (const key of Object.keys(stray))
      mistakes.push(`${file}: ${key}: only [[volume]] tables belong here.`);
    volumeTables.push(...tablesIn(file, tables));
  }
  if (mistakes.length > 0) refuse(mistakes.join('\n'));
  return { common, sections, volumeTables };
}

/** The daemons that it sets up. */
export function sectionsOf({ sections, volumeTables }: ConfigFile): Section[] {
  return (Object.keys(SECTIONS) as Section[]).filter(
    (section) => sections[section] || (section === 'serve' && volumeTables.length > 0),
  );
}

export interface FileLayers {
  readonly layers: readonly Layer[];
  readonly volumeTables: readonly Layer[];
}

export function layersOfSection(
  { common, sections, volumeTables }: ConfigFile,
  section: Section,
): FileLayers {
  return { layers: [sections[section] ?? [], common].flat(), volumeTables };
}

/** What the file that `given` names, if any, has for one daemon. */
export function layersFromFile(section: Section, given: readonly Layer[]): FileLayers | undefined {
  const { config } = resolveSettings(CONFIG_SETTING, given);
  return config === undefined ? undefined : layersOfSection(readConfigFile(config), section);
}
