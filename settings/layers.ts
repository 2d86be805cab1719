import { hasCode, messageOf, refuse } from '../src/errors.js';
import { type Settings, type Values, variableOf } from './setting.js';

/** One place that settings come from. */
export interface Layer {
  readonly origin: 'flag' | 'variable' | 'file';
  readonly values: Readonly<Record<string, unknown>>;
  /** Where relative paths start. */
  readonly folder: string;
  /** Names a key as the user wrote it here. */
  spell(this: void, key: string): string;
}

export function variableLayer(settings: Settings, environment: NodeJS.ProcessEnv, all: boolean): Layer {
  const keys = Object.keys(settings).filter(
    (key) => (all || settings[key].ambient) && !settings[key].flagOnly,
  );
  const entries = keys.map((key) => [key, environment[variableOf(key)] || undefined] as const);
  return {
    origin: 'variable',
    values: Object.fromEntries(entries),
    folder: process.cwd(),
    spell: variableOf,
  };
}

/** For a word that another setting takes, as in `--mode sync`. */
function homeOfWord(settings: Settings, key: string, { values, origin, spell }: Layer): string {
  const word = values[key];
  if (!settings[key].kind.choices || typeof word !== 'string') return '';
  const homes = Object.keys(settings).filter((other) =>
    settings[other].kind.choices?.includes(word.toLowerCase()),
  );
  const spelt = homes.map((home) => (origin === 'file' ? home : spell(home)));
  return homes.length > 0 ? ` It is a value of ${spelt.join(' and of ')}.` : '';
}

/** Takes each key from the first layer that has it, and reports every mistake at once. */
export function resolveSettings<S extends Settings>(settings: S, layers: readonly Layer[]): Values<S> {
  const values: Record<string, unknown> = {};
  const mistakes: string[] = [];
  for (const [key, setting] of Object.entries(settings)) {
    const layer = layers.find((each) => each.values[key] !== undefined);
    if (!layer) {
      values[key] = setting.fallback;
      if (setting.required) mistakes.push(`${layers[0].spell(key)} is missing. ${setting.summary}.`);
      continue;
    }
    try {
      values[key] = setting.kind.parse(layer.values[key], layer.folder);
    } catch (error) {
      if (!hasCode(error, 'BAD_SETTING')) throw error;
      mistakes.push(`${layer.spell(key)}: ${messageOf(error)}${homeOfWord(settings, key, layer)}`);
    }
  }
  if (mistakes.length > 0) refuse(mistakes.join('\n'));
  return values as Values<S>;
}
