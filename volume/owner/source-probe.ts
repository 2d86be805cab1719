import { PROBE } from '../../replica/mirror-protocol.js';
import type { Cache } from '../../src/cache/cache.js';
import { BelayError, hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import type { Rpc } from '../../src/net/rpc.js';
import { contradicts, isBlank } from '../../src/source/fingerprint.js';

/**
 * Asks a replica what it finds at the source's address, which on another host may be another disk.
 * Throws if it could not flush to ours. True if there is evidence that it would. Undefined if the source answers
 * this host, and left that one waiting.
 */
export async function probeSource(
  rpc: Rpc,
  uri: string,
  cache: Cache,
  timeoutMs: number,
): Promise<boolean | undefined> {
  const { link, log } = cache;
  await link.tried();
  const asked = log.samples;
  const { sizeBytes } = link.info;
  const wasClean = new Set(asked.filter(({ block }) => !cache.isDirty(block)));
  let found;
  try {
    found = await rpc.call(
      PROBE,
      { uri, blocks: asked.map(({ block }) => block), takesGaps: true },
      timeoutMs,
    );
  } catch (error) {
    rethrowBug(error);
    if (rpc.endReason) throw error;
    // An outage is when a replica is needed most.
    if (hasCode(error, 'TIMEOUT', 'UNREACHABLE', 'IO') && link.failure) return false;
    // A server for one client at a time keeps a second waiting.
    if (hasCode(error, 'TIMEOUT')) return undefined;
    throw new BelayError('DENIED', `it cannot use ${uri}, and so could not take over: ${messageOf(error)}`);
  }
  const anotherDisk = (why: string): BelayError =>
    new BelayError(
      'FOREIGN',
      `it reaches another disk at ${uri}: ${why}. Use an address that is the same disk on every host.`,
    );
  const { identity } = link.facts;
  const isNamed = identity !== undefined && found.identity !== undefined;
  if (isNamed && identity !== found.identity) throw anotherDisk(`${found.identity}, not ${identity}`);
  // Some targets give different disks one name, so the samples count even then.
  const hasGrownTo = async (bytes: number): Promise<boolean> =>
    bytes > sizeBytes && (bytes <= link.info.sizeBytes || bytes <= (await link.presentSizeBytes()));
  if (!isNamed && found.sizeBytes !== sizeBytes && !(await hasGrownTo(found.sizeBytes)))
    throw anotherDisk(`${found.sizeBytes} bytes, not ${sizeBytes}`);
  const isUnchanged = (sample: (typeof asked)[number]): boolean =>
    wasClean.has(sample) && log.samples.includes(sample) && !cache.isDirty(sample.block);
  const differing = asked.find((sample) => isUnchanged(sample) && contradicts(found.samples, sample));
  if (differing) throw anotherDisk(`block ${differing.block} differs`);
  const wasRead = ({ block }: (typeof asked)[number]): boolean =>
    found.samples.some((other) => other.block === block);
  return isNamed || asked.some((sample) => isUnchanged(sample) && !isBlank(sample) && wasRead(sample));
}
