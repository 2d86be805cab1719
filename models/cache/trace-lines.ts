import { createReadStream } from 'node:fs';
import { pipeline, type Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf, refuse, rethrowBug } from '../../src/errors.js';
import { encodingOf } from '../../src/util/text.js';

const MAX_LINE_CHARACTERS = 8192;

/** The lines of a text file, a batch at a time. It may be gzipped, and UTF-8 or UTF-16. */
export async function* linesOf(path: string): AsyncGenerator<string[]> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let rest = '';
  try {
    const file = createReadStream(path);
    const bytes: Readable = /\.gz$/i.test(path) ? pipeline(file, createGunzip(), () => undefined) : file;
    for await (const piece of bytes as AsyncIterable<Buffer>) {
      decoder ??= new TextDecoder(encodingOf(piece));
      const text = rest + decoder.decode(piece, { stream: true });
      // A carriage return at the very end may be the first half of a line ending.
      const lines = text.split(/\r*\n|\r(?!\r*$)/);
      rest = lines.pop() ?? '';
      yield lines;
      if (rest.length > MAX_LINE_CHARACTERS) break;
    }
  } catch (error) {
    rethrowBug(error);
    refuse(`The trace ${path} cannot be read: ${messageOf(error)}.`);
  }
  if (rest.length > MAX_LINE_CHARACTERS)
    refuse(`${path} has a line of over ${MAX_LINE_CHARACTERS} characters, so it is no trace.`);
  yield [rest];
}
