import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';

export const DISK_BYTES = 8 * MIB;

export async function connect(uri, options?) {
  const session = await nbdConnector(uri, options).open();
  onTestFinished(() => session.destroy(new Error('the test is over')));
  return session;
}

/** Writes random bytes at the start of the disk, and returns them. */
export async function scribble(uri, options?) {
  const data = randomBytes(MIB);
  const session = await connect(uri, options);
  await session.write(0, data, { fua: true });
  await session.close();
  return data;
}

export async function serves(uri, data) {
  const found = Buffer.alloc(data.length);
  await (await connect(uri)).read(0, found);
  return found.equals(data);
}

export function holds(image, data) {
  return readFileSync(image).subarray(0, data.length).equals(data);
}
