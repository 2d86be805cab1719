import { open, stat } from 'node:fs/promises';
import { locate } from '../sources/locate.js';
import { BelayError, messageOf, refuse } from '../src/errors.js';
import { formatBytes } from '../src/util/units.js';

/** Makes a plain file durably that large. The new part is a hole. */
export async function enlargeFile(uri: string, sizeBytes: number): Promise<void> {
  const { protocol, path } = locate(uri);
  if (protocol !== 'file' || !(await stat(path)).isFile())
    refuse(
      `${uri} is not a plain file. Make it larger with its own tool, and run \`belay grow\` without --size.`,
    );
  const file = await open(path, 'r+');
  try {
    const { size } = await file.stat();
    if (size > sizeBytes)
      refuse(`${path} has ${formatBytes(size)}, and a disk never shrinks. Give a larger --size.`);
    if (size < sizeBytes) await file.truncate(sizeBytes);
    await file.sync();
  } catch (error) {
    if (error instanceof BelayError) throw error;
    throw new BelayError('IO', `${path} cannot grow to ${formatBytes(sizeBytes)}: ${messageOf(error)}.`);
  } finally {
    await file.close();
  }
}
