import { sleep } from '../../src/clock.js';
import { BelayError } from '../../src/errors.js';
import { BLOCK } from './story.js';

/**
 * The story's source, with a script in the way of each request. It works on one request at a time.
 * `script({ call, block, blocks, fua })` returns a delay in ms, an error code, or nothing.
 */
export function scripted(source, script) {
  const counts = { open: 0, timeouts: 0, writtenBlocks: 0, zeroedBlocks: 0 };
  const connector = (process) => {
    const { clock } = process.host;
    const inner = source.connector(process);
    const open = async (options = {}) => {
      const session = await inner.open(options);
      counts.open++;
      let turn = Promise.resolve();
      const ended = session.ended.then((reason) => Promise.reject(reason));
      ended.catch(() => {});
      for (const call of ['read', 'write', 'zero', 'flush']) {
        const run = session[call].bind(session);
        const serve = async (offset = 0, size = 0, flags) => {
          const [block, blocks] = [offset / BLOCK, (size.length ?? size) / BLOCK];
          const outcome = script({ call, block, blocks, ...flags });
          if (typeof outcome === 'string') {
            await sleep(clock, 1);
            const error = new BelayError(outcome, `The source said ${outcome}.`);
            if (call === 'flush') session.destroy(error);
            throw error;
          }
          const limitMs = options.maxSilenceMs?.() ?? 30_000;
          if (outcome) await sleep(clock, Math.min(outcome, limitMs));
          if (outcome > limitMs) {
            counts.timeouts++;
            session.destroy(new BelayError('TIMEOUT', 'The source is silent.'));
          }
          await run(offset, size, flags);
          if (call === 'write') counts.writtenBlocks += blocks;
          if (call === 'zero') counts.zeroedBlocks += blocks;
        };
        session[call] = (...request) => {
          const served = turn
            .then(() => Promise.race([ended, Promise.resolve()]))
            .then(() => serve(...request));
          turn = served.catch(() => {});
          return served;
        };
      }
      return session;
    };
    return { uri: inner.uri, open };
  };
  return { connector, counts };
}

export const covers = ({ block, blocks }, wanted) => block <= wanted && wanted < block + blocks;
export const changes = ({ call }) => call === 'write' || call === 'zero';
