import yargs, { type Argv } from 'yargs';
import type { Layer } from '../../settings/layers.js';
import { type Setting, shownDefault } from '../../settings/setting.js';
import { refuse } from '../../src/errors.js';
import { didYouMean } from '../../src/util/suggest.js';
import type { Command } from './command.js';

export function flagsOf(command: Command): [key: string, setting: Setting][] {
  return Object.entries(command.settings).filter(([key]) => !command.positionals?.includes(key));
}

function usageOf(name: string, command: Command): string {
  const words = (command.positionals ?? []).map((key) => {
    const { kind, required } = command.settings[key];
    return required ? kind.placeholder : `[${kind.placeholder}]`;
  });
  return ['belay', name, ...words].join(' ');
}

export function spellFlag(key: string, { kind }: Setting): string {
  return `--${key} ${kind.placeholder}${kind.repeats ? '...' : ''}`.trim();
}

function parserOf(command: Command): Argv {
  const parser = yargs().help(false).version(false).exitProcess(false).detectLocale(false);
  parser.parserConfiguration({
    'camel-case-expansion': false,
    'dot-notation': false,
    'parse-numbers': false,
    'parse-positional-numbers': false,
    'short-option-groups': false,
  });
  for (const [key, { kind }] of flagsOf(command)) {
    parser.option(key, { type: kind.placeholder === '' ? 'boolean' : 'string' });
  }
  return parser;
}

export function flagLayer(name: string, command: Command, words: readonly string[]): Layer {
  const { positionals = [], settings } = command;
  const known = flagsOf(command).map(([key]) => key);
  const { _: loose, ...flags } = parserOf(command).parseSync(words);
  const values: Record<string, unknown> = {};
  const help = `See \`belay ${name} --help\`.`;
  for (const [key, value] of Object.entries(flags)) {
    if (key === '$0') continue;
    if (!known.includes(key)) {
      refuse(
        `\`belay ${name}\` has no flag --${key}.${didYouMean(key, known, (near) => `--${near}`) || ` ${help}`}`,
      );
    }
    // yargs reads --no-cache as false, whatever the type.
    if (value === false && settings[key].kind.placeholder !== '') refuse(`--${key} needs a value. ${help}`);
    values[key] = settings[key].kind.repeats ? [value].flat() : value;
  }
  // And --read-only=yes as false too.
  for (const word of words) {
    const [, key, value] = /^--([^=]+)=(.*)$/s.exec(word) ?? [];
    if (known.includes(key) && settings[key].kind.placeholder === '') values[key] = value;
  }
  if (loose.length > positionals.length) {
    refuse(`\`belay ${name}\` does not expect "${loose[positionals.length]}". ${help}`);
  }
  loose.forEach((word, at) => (values[positionals[at]] = word));
  const spell = (key: string): string =>
    positionals.includes(key) ? settings[key].kind.placeholder : `--${key}`;
  return { origin: 'flag', values, folder: process.cwd(), spell };
}

export function helpOf(name: string, summary: string, command: Command): string {
  const row = (label: string, setting: Setting): string => {
    const fallback = shownDefault(setting);
    const said = `${setting.summary}${fallback ? ` (default: ${fallback})` : ''}`;
    return label.length < 28 ? `  ${label.padEnd(28)}${said}` : `  ${label}\n${' '.repeat(30)}${said}`;
  };
  const positionals = (command.positionals ?? []).map((key) => command.settings[key]);
  const rows = [
    ...positionals.map((setting) => row(setting.kind.placeholder, setting)),
    ...flagsOf(command).map(([key, setting]) => row(spellFlag(key, setting), setting)),
  ];
  const examples = command.examples?.map((example) => `  ${example}`).join('\n');
  const usage = `Usage: ${usageOf(name, command)} [FLAGS]${command.takesCommand ? ' -- COMMAND...' : ''}`;
  const parts = [usage, `${summary}.`, rows.join('\n')];
  return [...parts, ...(examples ? [`Examples:\n${examples}`] : [])].join('\n\n');
}
