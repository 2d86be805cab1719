import { closeSync, openSync, readSync } from 'node:fs';
import { hasCode, messageOf, refuse } from '../src/errors.js';
import { encodingOf } from '../src/util/text.js';
import { formatBytes, MIB } from '../src/util/units.js';

const MAX_FILE_BYTES = MIB;

/** Reads in a loop, for a pipe has no size. */
function readBounded(path: string): Buffer {
  const bytes = Buffer.allocUnsafe(MAX_FILE_BYTES + 1);
  const file = openSync(path, 'r');
  try {
    let filled = 0;
    for (let got = 1; got > 0 && filled < bytes.length; filled += got) {
      got = readSync(file, bytes, filled, bytes.length - filled, null);
    }
    return bytes.subarray(0, filled);
  } finally {
    closeSync(file);
  }
}

/** Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends. */
export function readTextFile(path: string, what: string): string {
  let bytes: Buffer;
  try {
    bytes = readBounded(path);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) refuse(`The ${what} ${path} does not exist.`);
    if (hasCode(error, 'EACCES'))
      refuse(`This user may not read the ${what} ${path}. Check its owner and mode.`);
    refuse(`Cannot read the ${what} ${path}: ${messageOf(error)}.`);
  }
  if (bytes.length > MAX_FILE_BYTES)
    refuse(`${path} is over ${formatBytes(MAX_FILE_BYTES)}: it is no ${what}.`);
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
  const badLine = text.split('\n').findIndex((line) => /[\0\uFFFD]/.test(line));
  if (badLine >= 0)
    refuse(`${path}, line ${badLine + 1}: this is not UTF-8 or UTF-16. Save the file as UTF-8.`);
  return text.replace(/^\uFEFF+/, '');
}
