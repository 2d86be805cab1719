import type { Layer } from '../../settings/layers.js';
import type { Settings, Values } from '../../settings/setting.js';

export type CommandEntry = readonly [
  name: string,
  summary: string,
  load: () => Promise<{ default: Command }>,
];

export interface Invocation {
  /** Flags, then variables, then the file: the first that has a key wins. */
  readonly layers: readonly Layer[];
  /** The file's `[[volume]]` tables. */
  readonly volumeTables: readonly Layer[];
  readonly commands: readonly CommandEntry[];
  /** The words after `--`, with `takesCommand`. */
  readonly command: readonly string[];
  /** Reads the file again. Flags that speak for one start are left out. */
  reread(this: void): Pick<Invocation, 'layers' | 'volumeTables'>;
}

export interface Command<S extends Settings = Settings> {
  readonly settings: S;
  /** The settings that are given without a flag, in order. */
  readonly positionals?: readonly string[];
  /** The table of the configuration file that it reads. Such a command also takes every BELAY_* variable. */
  readonly section?: 'serve' | 'replica' | 'store';
  readonly takesCommand?: boolean;
  readonly examples?: readonly string[];
  /** For a command whose exit code 2 means something else. */
  readonly badSettingExit?: number;
  /** The process ends when this settles, with the code it returns. Operating errors are thrown. */
  run(values: Values<S>, invocation: Invocation): Promise<number | void> | number | void;
}

/** The default export of each file in commands/. */
export function defineCommand<const S extends Settings>(command: Command<S>): Command<S> {
  return command;
}
