import { BelayError, hasCode, rethrowBug } from '../src/errors.js';
import { type Clock, within } from '../src/host/clock.js';
import type { SourceConnector } from '../src/source/connector.js';
import { readFingerprint } from '../src/source/fingerprint.js';
import type { PROBE } from './mirror-protocol.js';

/** Says what this host finds at the source's address, so that the owner can tell whether it is the same disk. */
export async function answerProbe(
  clock: Clock,
  source: SourceConnector,
  { blocks, takesGaps }: ReturnType<typeof PROBE.request.parse>,
  timeoutMs: number,
): Promise<ReturnType<typeof PROBE.reply.parse>> {
  const opening = source.open();
  const late = (): Error => new BelayError('TIMEOUT', `${source.uri} does not answer`);
  const session = await within(clock, timeoutMs, opening, late).catch((error: unknown) => {
    opening.then((unwanted) => unwanted.close()).catch(rethrowBug);
    throw error;
  });
  const reading = readFingerprint(session, blocks);
  reading.finally(() => session.close()).catch(rethrowBug);
  // A source that is slow to read gives no evidence, and is no reason to refuse the replica.
  const samples = await within(clock, timeoutMs, reading, late).catch((error: unknown) => {
    if (!hasCode(error, 'TIMEOUT', 'IO')) throw error;
    return [];
  });
  if (samples.length < blocks.length && !takesGaps) throw late();
  return { ...session.facts, samples };
}
