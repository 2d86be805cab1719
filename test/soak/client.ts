import { setTimeout as delay } from 'node:timers/promises';
import { nbdConnector } from '../../nbd/connector.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { rethrowBug } from '../../src/errors.js';
import type { Dice } from '../sim/dice.js';
import type { Ledger } from './ledger.js';

const MAX_BLOCKS = 32;
const TIMEOUT_MS = 5000;

/** Reads and writes its own range, on whichever host serves, until `stop` is aborted. Rejects on a wrong read. */
export async function runClient(
  uris: string[],
  ledger: Ledger,
  range: { first: number; blocks: number },
  dice: Dice,
  stop: AbortSignal,
): Promise<void> {
  let fault: string | undefined;
  const work = async (uri: string) => {
    const session = await nbdConnector(uri, { timeoutMs: TIMEOUT_MS }).open();
    try {
      while (!stop.aborted && !fault) {
        const count = Math.floor(dice.spread(1, MAX_BLOCKS));
        const first = range.first + dice.below(range.blocks - count + 1);
        if (dice.chance(0.5)) {
          const options = { fua: dice.chance(0.05) };
          await ledger.write(first, count, (data) => session.write(first * BLOCK_BYTES, data, options));
        } else {
          const data = Buffer.alloc(count * BLOCK_BYTES);
          await session.read(first * BLOCK_BYTES, data);
          fault = ledger.faultIn(first, data);
        }
        await delay(dice.between(0, 40));
      }
    } finally {
      session.destroy(new Error('The client has left.'));
    }
  };
  while (!stop.aborted && !fault)
    await work(dice.pick(uris))
      .catch(rethrowBug)
      .then(() => delay(200));
  if (fault) throw new Error(fault);
}
