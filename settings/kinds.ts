// The kinds of value that settings take. Each reads the text of a flag or variable, and TOML's own types.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { z } from 'zod';
import { refuse } from '../src/errors.js';
import { formatAddress, parseAddress, MAX_SOCKET_PATH_BYTES } from '../src/net/address.js';
import { didYouMean } from '../src/util/suggest.js';
import { formatBytes, KIB } from '../src/util/units.js';

export interface Kind<T> {
  /** Stands for the value in help. Empty for a switch. */
  readonly placeholder: string;
  readonly repeats?: boolean;
  readonly choices?: readonly string[];
  /** Throws BAD_SETTING. Relative paths start from `folder`. */
  parse(input: unknown, folder: string): T;
  show(value: T): string;
}

const SCALAR = z.union([z.string(), z.number(), z.boolean()]);

/** A kind that is read from one trimmed, non-empty piece of text. */
export function scalar<T>(
  placeholder: string,
  parse: (text: string, folder: string) => T,
  show: (value: T) => string = String,
): Kind<T> {
  return {
    placeholder,
    show,
    parse(input, folder) {
      const single = SCALAR.safeParse(input);
      if (!single.success) refuse(`it takes one value (${placeholder || 'true or false'}), not several.`);
      const text = String(single.data).trim();
      return text === '' ? refuse(`it needs a value (${placeholder}).`) : parse(text, folder);
    },
  };
}

export const text = (placeholder: string): Kind<string> => scalar(placeholder, (value) => value);

/** `~/` is the home folder, unless the path exists as it is written: it may hold dirty data. */
export function resolvePath(value: string, folder: string): string {
  const literal = resolve(folder, value);
  return /^~(\/|$)/.test(value) && !existsSync(literal) ? resolve(homedir(), `.${value.slice(1)}`) : literal;
}

export const path = (placeholder: string): Kind<string> => scalar(placeholder, resolvePath);

export const toggle: Kind<boolean> = scalar('', (value) => {
  const word = z.stringbool().safeParse(value);
  return word.success ? word.data : refuse(`"${value}" is neither true nor false.`);
});

export const address: Kind<string> = scalar('ADDR', (value, folder) => {
  const parsed = parseAddress(value);
  if (!('path' in parsed)) return formatAddress(parsed);
  const socket = join(resolvePath(dirname(parsed.path), folder), basename(parsed.path));
  if (Buffer.byteLength(socket) > MAX_SOCKET_PATH_BYTES) {
    refuse(
      `a socket's path holds ${MAX_SOCKET_PATH_BYTES} bytes at most. Choose one shorter than ${socket}.`,
    );
  }
  return formatAddress({ path: socket });
});

export function choice<const Word extends string>(...words: Word[]): Kind<Word> {
  const parse = (value: string): Word =>
    words.find((word) => word === value.toLowerCase()) ??
    refuse(`"${value}" is not one of ${words.join(', ')}.${didYouMean(value, words)}`);
  return { ...scalar(words.join('|'), parse), choices: words };
}

export function count(least: number, most: number): Kind<number> {
  return scalar('N', (value) =>
    /^\d+$/.test(value) && Number(value) >= least && Number(value) <= most
      ? Number(value)
      : refuse(`"${value}" is not a whole number from ${least} to ${most}.`),
  );
}

/** `1G`, `1 GiB`, `1gb` and `1024m` are the same: every unit is a power of 1024. */
export function size(leastBytes = 0): Kind<number> {
  const parse = (value: string): number => {
    const match = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])i?)?(?:b|bytes?)?$/i.exec(value);
    if (!match) refuse(`"${value}" is not a size. Write it like 512M, 1.5G or 2 TiB.`);
    const power = match[2] ? 'kmgtp'.indexOf(match[2].toLowerCase()) + 1 : 0;
    const exact = Number(match[1]) * KIB ** power;
    if (power === 0 && !Number.isInteger(exact)) refuse(`"${value}" needs a unit, as in ${match[1]}G.`);
    const bytes = Math.floor(exact);
    if (!Number.isSafeInteger(bytes)) refuse(`"${value}" is too large.`);
    if (bytes < leastBytes)
      refuse(`${formatBytes(bytes)} is too small. The least is ${formatBytes(leastBytes)}.`);
    return bytes;
  };
  return scalar('SIZE', parse, (bytes) => (bytes === 0 ? '0' : formatBytes(bytes).replace(/ (.)iB/, '$1')));
}

/** Bytes a second: a size, with `/s` or without. */
export const rate: Kind<number> = scalar(
  'SIZE',
  (value, folder) => size().parse(value.replace(/\s*\/\s*s$/i, ''), folder),
  (bytes) => size().show(bytes),
);

const TIME_UNITS = [
  { short: 'd', pattern: /^(d|days?)$/, ms: 86_400_000 },
  { short: 'h', pattern: /^(h|hrs?|hours?)$/, ms: 3_600_000 },
  { short: 'm', pattern: /^(m|mins?|minutes?)$/, ms: 60_000 },
  { short: 's', pattern: /^(s|secs?|seconds?)$/, ms: 1000 },
  { short: 'ms', pattern: /^(ms|msecs?|milliseconds?)$/, ms: 1 },
];
// Timers take no longer delay.
const MAX_DURATION_MS = 24 * 86_400_000;

function showDuration(ms: number): string {
  const unit = TIME_UNITS.find((each) => ms % each.ms === 0);
  return ms === 0 || !unit ? String(ms) : `${ms / unit.ms}${unit.short}`;
}

/** In milliseconds. A bare number is refused, but for 0: seconds and milliseconds are too easily mixed up. */
export function duration(leastMs = 0): Kind<number> {
  const parse = (value: string): number => {
    const wrong = (): never => refuse(`"${value}" is not a duration. Write it like 500ms, 30s, 5m or 1h.`);
    let totalMs = 0;
    const rest = value.toLowerCase().replace(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*/g, (_, number, name: string) => {
      totalMs += Number(number) * (TIME_UNITS.find((unit) => unit.pattern.test(name)) ?? wrong()).ms;
      return '';
    });
    if (rest !== '' && value !== '0') wrong();
    if (totalMs < leastMs) refuse(`${value} is too short. The least is ${showDuration(leastMs)}.`);
    if (totalMs > MAX_DURATION_MS)
      refuse(`${value} is too long. The most is ${showDuration(MAX_DURATION_MS)}.`);
    return Math.round(totalMs);
  };
  return scalar('TIME', parse, showDuration);
}

/** A flag that repeats, an array in a file, or a variable with commas between the items. */
export function list<T>(item: Kind<T>): Kind<readonly T[]> {
  return {
    placeholder: item.placeholder,
    choices: item.choices,
    repeats: true,
    parse(input, folder) {
      const items: unknown[] = Array.isArray(input)
        ? input
        : typeof input === 'string'
          ? input.split(',')
          : [input];
      return items.map((each) => item.parse(each, folder));
    },
    show: (values) => values.map((value) => item.show(value)).join(','),
  };
}

/** For commands that read a folder: opening one that was mistyped would create it. */
export const existingFolder: Kind<string> = scalar('DIR', (value, folder) => {
  const found = resolvePath(value, folder);
  return existsSync(found) ? found : refuse(`${found} does not exist.`);
});
