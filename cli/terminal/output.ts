import { styleText } from 'node:util';
import type { Level } from '../../admin/report.js';
import type { Fact } from '../../admin/wording.js';
import type { Logger } from '../../src/host/host.js';
import { printable, redact } from '../../src/util/redact.js';

const COLOURS = { ok: 'green', warning: 'yellow', critical: 'red' } as const;

export function emphasise(text: string, level?: Level): string {
  if (!process.stdout.isTTY || process.env.NO_COLOR) return text;
  return styleText('bold', level ? styleText(COLOURS[level], text) : text);
}

export function factLines(facts: readonly Fact[]): string[] {
  return facts.map(([label, value]) => `  ${label.padEnd(12)}${printable(value)}`);
}

/** Each column is as wide as its widest cell. */
export function tableLines(rows: readonly (readonly string[])[]): string[] {
  const shown = rows.map((row) => row.map(printable));
  const widths = shown[0].map((_, at) => shown.reduce((most, row) => Math.max(most, row[at].length), 0));
  return shown.map((row) =>
    row
      .map((cell, at) => cell.padEnd(widths[at]))
      .join('  ')
      .trimEnd(),
  );
}

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, undefined, 2));
}

const say = (message: string): void => console.error(`belay: ${printable(redact(message))}`);

/** For commands that are not daemons. */
export const plainLogger: Logger = { debug: () => undefined, info: say, warn: say, error: say };
