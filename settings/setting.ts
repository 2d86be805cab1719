import type { Kind } from './kinds.js';

/** One key, spelt `--cache-size` as a flag, `BELAY_CACHE_SIZE` as a variable and `cache-size` in a file. */
export interface Setting<T = unknown> {
  readonly kind: Kind<T>;
  readonly summary: string;
  readonly fallback?: T;
  readonly required?: boolean;
  /** Read from its variable by every command, not by daemons alone. */
  readonly ambient?: boolean;
  /** Too dangerous to leave lying in a file or a variable. */
  readonly flagOnly?: boolean;
}

export type Settings = Readonly<Record<string, Setting>>;

export type Values<S extends Settings> = {
  readonly [Key in keyof S]: S[Key] extends Setting<infer T> ? T : never;
};

export function withDefault<T>(kind: Kind<T>, fallback: NoInfer<T>, summary: string): Setting<T> {
  return { kind, summary, fallback };
}

export function optional<T>(kind: Kind<T>, summary: string): Setting<T | undefined> {
  return { kind, summary };
}

export function required<T>(kind: Kind<T>, summary: string): Setting<T> {
  return { kind, summary, required: true };
}

export function ambient<T>(setting: Setting<T>): Setting<T> {
  return { ...setting, ambient: true };
}

export function flagOnly<T>(setting: Setting<T>): Setting<T> {
  return { ...setting, flagOnly: true };
}

export function variableOf(key: string): string {
  return `BELAY_${key.toUpperCase().replaceAll('-', '_')}`;
}

/** The default as one would type it, or undefined where it is nothing, off or empty. */
export function shownDefault({ kind, fallback }: Setting): string | undefined {
  return fallback === undefined || fallback === false ? undefined : kind.show(fallback) || undefined;
}
