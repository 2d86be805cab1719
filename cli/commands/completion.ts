import { choice } from '../../settings/kinds.js';
import { required } from '../../settings/setting.js';
import { type CommandEntry, defineCommand } from '../support/command.js';
import { flagsOf } from '../support/flags.js';

interface Completable {
  readonly name: string;
  readonly flags: ReturnType<typeof flagsOf>;
}

async function describe([name, , load]: CommandEntry): Promise<Completable> {
  return { name, flags: flagsOf((await load()).default) };
}

/** The words that may follow each unfinished command: '' for the first word, 'config' for its second. */
function nextWords(commands: readonly Completable[]): [before: string, words: string][] {
  const next = new Map<string, Set<string>>();
  for (const { name } of commands) {
    name.split(' ').forEach((word, at, words) => {
      const before = words.slice(0, at).join(' ');
      next.set(before, (next.get(before) ?? new Set<string>()).add(word));
    });
  }
  return [...next].map(([before, words]) => [before, [...words].join(' ')]);
}

function bash(commands: readonly Completable[]): string {
  const cases = nextWords(commands).map(([before, words]) => `'${before}') offer='${words}' ;;`);
  for (const { name, flags } of commands) {
    for (const [key, { kind }] of flags) {
      if (kind.placeholder) cases.push(`'${name} '*--${key}) offer='${kind.choices?.join(' ') ?? ''}' ;;`);
    }
    cases.push(`'${name}' | '${name} '*) offer='${flags.map(([key]) => `--${key} `).join('')}--help' ;;`);
  }
  return `_belay() {
  local offer=
  case "\${COMP_WORDS[*]:1:$((COMP_CWORD - 1))}" in
    ${cases.join('\n    ')}
  esac
  COMPREPLY=($(compgen -W "$offer" -- "\${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _belay belay`;
}

function fish(commands: readonly Completable[]): string {
  const seen = (name: string): string => `__fish_seen_subcommand_from ${name.split(' ').at(-1)}`;
  return [
    ...nextWords(commands).map(
      ([before, words]) => `-f -n '${before ? seen(before) : '__fish_use_subcommand'}' -a '${words}'`,
    ),
    ...commands.flatMap(({ name, flags }) =>
      flags.map(([key, { kind }]) => {
        const value = kind.choices ? ` -x -a '${kind.choices.join(' ')}'` : kind.placeholder ? ' -r' : '';
        return `-n '${seen(name)}' -l ${key}${value}`;
      }),
    ),
  ]
    .map((rule) => `complete -c belay ${rule}`)
    .join('\n');
}

export default defineCommand({
  settings: { shell: required(choice('bash', 'zsh', 'fish'), 'The shell') },
  positionals: ['shell'],
  examples: ['belay completion bash > /etc/bash_completion.d/belay'],
  async run({ shell }, invocation) {
    const commands = await Promise.all(invocation.commands.map(describe));
    if (shell === 'zsh') console.log('autoload -U +X bashcompinit && bashcompinit');
    console.log(shell === 'fish' ? fish(commands) : bash(commands));
  },
});
