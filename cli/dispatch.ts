import { readFileSync } from 'node:fs';
import type { Layer } from '../settings/layers.js';
import { BelayError, explain, hasCode, isOutOfSpace, refuse, shortageOf } from '../src/errors.js';
import { printable, redact } from '../src/util/redact.js';
import { didYouMean } from '../src/util/suggest.js';
import type { CommandEntry, Invocation } from './support/command.js';

const EXIT_FAILED = 1;
const EXIT_BAD_SETTING = 2;
/** EX_SOFTWARE of sysexits.h. */
const EXIT_BUG = 70;

function overview(commands: readonly CommandEntry[]): string {
  const width = Math.max(...commands.map(([name]) => name.length)) + 2;
  return [
    'belay: a replicated write-back cache for network disks',
    commands.map(([name, summary]) => `  ${name.padEnd(width)}${summary}`).join('\n'),
    'Run `belay COMMAND --help` for its flags.',
  ].join('\n\n');
}

function version(): string {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}

function findCommand(commands: readonly CommandEntry[], words: readonly string[]): CommandEntry {
  const entry = commands.find(([name]) => name.split(' ').every((word, at) => word === words[at]));
  if (entry) return entry;
  const names = commands.map(([name]) => name);
  const family = names.filter((name) => name.startsWith(`${words[0]} `)).map((name) => `\`belay ${name}\``);
  if (family.length > 0) refuse(`Run ${family.join(' or ')}.`);
  const hint = didYouMean(words[0], names, (near) => `\`belay ${near}\``) || ' See `belay --help`.';
  refuse(`There is no command "${words[0]}".${hint}`);
}

async function run(commands: readonly CommandEntry[], all: readonly string[]): Promise<number | void> {
  const typed = all.includes('--') ? all.slice(0, all.indexOf('--')) : all;
  const trailing = all.slice(typed.length);
  const words = typed.filter(
    (word, at) => !(word === '--help' || word === '-h' || (at === 0 && word === 'help')),
  );
  if (words.length === 0) return console.log(overview(commands));
  if (words[0] === '--version') return console.log(version());
  const [name, summary, load] = findCommand(commands, words);
  const [{ default: command }, { flagLayer, helpOf }, { resolveSettings, variableLayer }] = await Promise.all(
    [load(), import('./support/flags.js'), import('../settings/layers.js')],
  );
  if (words.length < typed.length) return console.log(helpOf(name, summary, command));

  try {
    const { settings, section } = command;
    const own = [...words.slice(name.split(' ').length), ...(command.takesCommand ? [] : trailing)];
    const flags = flagLayer(name, command, own);
    const files = section && (await import('../settings/file.js'));
    const read = (first: Layer): Pick<Invocation, 'layers' | 'volumeTables'> => {
      const given = [first, variableLayer(settings, process.env, section !== undefined)];
      const file = files?.layersFromFile(section!, given);
      return { layers: [...given, ...(file?.layers ?? [])], volumeTables: file?.volumeTables ?? [] };
    };
    const lasting = Object.entries(flags.values).filter(([key]) => !settings[key].flagOnly);
    const configuration = read(flags);
    return await command.run(resolveSettings(settings, configuration.layers), {
      ...configuration,
      commands,
      command: trailing.slice(1),
      reread: () => read({ ...flags, values: Object.fromEntries(lasting) }),
    });
  } catch (error) {
    return report(error, command.badSettingExit);
  }
}

/** Nothing is tidied up: after a broken invariant, the log on disk is more trustworthy than this process. */
function crash(error: unknown): never {
  if (shortageOf(error) || isOutOfSpace(error)) process.exit(report(error));
  const said = error instanceof Error ? (error.stack ?? error.message) : String(error);
  console.error(`belay: stopping on an internal error. Please report it.\n${redact(said)}`);
  process.exit(EXIT_BUG);
}

function report(error: unknown, badSettingExit = EXIT_BAD_SETTING): number {
  const fromSystem = error instanceof Error && 'syscall' in error;
  const isShortage = shortageOf(error) !== undefined || isOutOfSpace(error);
  if (!(error instanceof BelayError) && !fromSystem && !isShortage) crash(error);
  for (const line of explain(error).split('\n')) console.error(`belay: ${printable(redact(line))}`);
  // The units do not restart after a bad setting, and a shortage may pass.
  return hasCode(error, 'BAD_SETTING') && !isShortage ? badSettingExit : EXIT_FAILED;
}

export async function dispatch(commands: readonly CommandEntry[], words: readonly string[]): Promise<never> {
  process.on('uncaughtException', crash).on('unhandledRejection', crash);
  const outputs = [process.stdout, process.stderr];
  // A reader that went away must not stop a daemon.
  for (const output of outputs) output.on('error', () => undefined);
  const code = await run(commands, words).catch(report);
  await Promise.all(outputs.map((output) => new Promise((flushed) => output.write('', flushed))));
  process.exit(code ?? 0);
}
