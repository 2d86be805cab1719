// What the parsers of all trace formats share.
import { refuse } from '../../src/errors.js';

export const SECTOR_BYTES = 512;

export interface TraceRecord {
  /** Each has blocks of its own. */
  readonly disk: string;
  readonly isWrite: boolean;
  readonly offset: number;
  readonly lengthBytes: number;
  readonly atMs?: number;
  /** For a trace that shows a request at several stages. Only the earliest stage that it has counts. */
  readonly stage?: number;
}

/** Gives nothing for a line that is no read or write, and throws for one that is wrong. */
export type LineParser = (line: string) => TraceRecord | undefined;

export function isWrite(action: string | undefined): boolean {
  if (/^(r|read|w|write)$/i.test(action ?? '')) return /^w/i.test(action ?? '');
  return refuse(`the action ${quoted(action)} is neither read nor write`);
}

export function wholeNumber(name: string, text: string | undefined): number {
  // 4096.0 comes from tools that keep numbers as floats; 512.000 may be half a million.
  const value = /^\d+(\.00?)?$/.test(text ?? '') ? Number(text) : NaN;
  return Number.isSafeInteger(value)
    ? value
    : refuse(`the ${name} ${quoted(text)} is not a whole number in plain digits`);
}

export function quoted(text: string | undefined): string {
  return JSON.stringify(text?.slice(0, 40) ?? '');
}
