// Samples tell a source from another disk of the same size, where it has no identity.
import { BLOCK_BYTES, type BlockDevice } from '../block-device.js';
import { BelayError, hasCode, rethrowBug, toError } from '../errors.js';
import { MAX_SAMPLES, type Sample } from '../log/state.js';
import { BLANK_CHECKSUM, blockChecksum } from '../util/checksum.js';
import { formatBytes } from '../util/units.js';
import type { SourceFacts } from './connector.js';

const NEW_SAMPLES_PER_WINDOW = 2;
const READ_TRIES = 3;

export function isBlank({ crc }: Sample): boolean {
  return crc === BLANK_CHECKSUM;
}

/** Leaves out the blocks that the source cannot read, as long as it can read others. */
export async function readFingerprint(source: BlockDevice, blocks: readonly number[]): Promise<Sample[]> {
  let failure: Error | undefined;
  const read = async (block: number): Promise<Sample[]> => {
    const data = Buffer.alloc(BLOCK_BYTES);
    for (let tries = 0; tries < READ_TRIES; tries++) {
      try {
        if (isWhole(block, source.info.sizeBytes)) await source.read(block * BLOCK_BYTES, data);
        return [{ block, crc: blockChecksum(data) }];
      } catch (error) {
        if (!hasCode(error, 'IO')) throw error;
        failure = toError(error);
      }
    }
    return [];
  };
  const samples = (await Promise.all(blocks.map(read))).flat();
  // A source that fails at random must not pass for the right disk.
  if (failure && !(await answersReads(source, READ_TRIES + 1))) throw failure;
  return samples;
}

/** Tells a fault of some blocks from one of the whole source: some block can be read so many times running. */
export async function answersReads(source: BlockDevice, times = 1): Promise<boolean> {
  const { sizeBytes } = source.info;
  const blocks = [0, 1, 2, 3, 4].map((fifth) => Math.floor((sizeBytes * fifth) / 5 / BLOCK_BYTES));
  for (const offset of new Set(blocks.map((block) => block * BLOCK_BYTES))) {
    try {
      const data = Buffer.alloc(Math.min(BLOCK_BYTES, sizeBytes - offset));
      for (let left = times; left > 0; left--) await source.read(offset, data);
      return true;
    } catch (error) {
      rethrowBug(error);
    }
  }
  return false;
}

/** The start, where disks keep their labels, and a few blocks spread over the rest. */
export function firstFingerprintBlocks(sizeBytes: number): number[] {
  const blocks = [
    0,
    1,
    16,
    256,
    ...[1, 2, 3].map((quarter) => Math.floor((sizeBytes * quarter) / 4 / BLOCK_BYTES)),
  ];
  return [...new Set(blocks)].filter((block) => isWhole(block, sizeBytes));
}

/** Adds a few of the blocks that a window wrote. The oldest go first, and blank ones before them. */
export function fingerprintAfter(
  untouched: readonly Sample[],
  written: readonly number[],
  crcOf: (index: number) => number | undefined,
  sizeBytes: number,
): Sample[] {
  const samples = [...untouched];
  for (let index = 0; index < written.length; index += Math.ceil(written.length / NEW_SAMPLES_PER_WINDOW)) {
    const crc = crcOf(index);
    if (crc !== undefined && isWhole(written[index], sizeBytes)) samples.push({ block: written[index], crc });
  }
  return [...samples.filter(isBlank), ...samples.filter((sample) => !isBlank(sample))].slice(-MAX_SAMPLES);
}

export function contradicts(found: readonly Sample[], { block, crc }: Sample): boolean {
  return found.some((other) => other.block === block && other.crc !== crc);
}

/** Throws FOREIGN unless the source holds what the samples say. */
export async function checkFingerprint(
  source: BlockDevice,
  uri: string,
  samples: readonly Sample[],
): Promise<void> {
  const found = await readFingerprint(
    source,
    samples.map(({ block }) => block),
  );
  const wrong = samples.find((sample) => contradicts(found, sample));
  if (!wrong) return;
  throw new BelayError(
    'FOREIGN',
    `${uri} does not hold at byte ${wrong.block * BLOCK_BYTES} what this volume left there: it is another disk, or ` +
      'it was restored, or something else has written to it. Bring the right disk back. To go on with this one, stop ' +
      'the daemon; `belay recover FOLDER --force` then writes any dirty data onto it.',
  );
}

/** Throws FOREIGN if the source has shrunk, or names itself as another disk. */
export function checkFacts(uri: string, known: SourceFacts, found: SourceFacts): void {
  if (known.identity !== undefined && found.identity !== undefined && known.identity !== found.identity) {
    const names = `it names itself ${found.identity}, not ${known.identity}`;
    throw new BelayError(
      'FOREIGN',
      `${uri} leads to another disk: ${names}. Bring the right disk back. If only its name has changed, stop the daemon; \`belay recover FOLDER --dry-run\` then compares its contents.`,
    );
  }
  if (found.sizeBytes < known.sizeBytes) {
    const [now, before] = [found, known].map(
      ({ sizeBytes }) => `${formatBytes(sizeBytes)} (${sizeBytes} bytes)`,
    );
    throw new BelayError('FOREIGN', `${uri} has ${now}, but this volume has ${before}. Restore its size.`);
  }
}

/** The end of the last block may be padding. */
function isWhole(block: number, sizeBytes: number): boolean {
  return (block + 1) * BLOCK_BYTES <= sizeBytes;
}
