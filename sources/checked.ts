// The devices trust their callers, since the daemon checks each request at its NBD port. The library's users get these.
import type { DeviceInfo } from '../src/block-device.js';
import { BelayError, refuse } from '../src/errors.js';
import type { SourceConnector, SourceSession } from '../src/source/connector.js';

type Check = (info: DeviceInfo, offset: unknown, second: unknown) => number;

function invalid(problem: string): never {
  throw new BelayError('INVALID', problem);
}

function byteCount(what: string, value: unknown): number {
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= 0) return value;
  const shown = typeof value === 'number' ? value : `of type ${typeof value}`;
  invalid(`The ${what} is ${shown}. Give a whole number of bytes, from 0 up.`);
}

const checkRange: Check = ({ sizeBytes }, offset, length) => {
  const [start, lengthBytes] = [byteCount('offset', offset), byteCount('length', length)];
  if (lengthBytes > sizeBytes - start)
    invalid(
      `${lengthBytes} bytes at offset ${start} pass the end of the device, which has ${sizeBytes} bytes.`,
    );
  return lengthBytes;
};

const checkBuffer: Check = (info, offset, buffer) =>
  buffer instanceof Uint8Array
    ? checkRange(info, offset, buffer.length)
    : invalid('The data must be a Buffer or a Uint8Array.');

const CHECKS = {
  read: checkBuffer,
  write: checkBuffer,
  zero: checkRange,
  trim: checkRange,
  extents: checkRange,
  prefetch: checkRange,
};

/** A proxy, so that whatever else a session has stays as it is. */
function checkedSession(session: SourceSession): SourceSession {
  return new Proxy(session, {
    get(target, name) {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function') return member;
      const call = member.bind(target) as (...given: unknown[]) => unknown;
      if (!Object.hasOwn(CHECKS, name)) return call;
      return async (offset: unknown, second: unknown, options: unknown): Promise<unknown> => {
        const lengthBytes = CHECKS[name as keyof typeof CHECKS](target.info, offset, second);
        if (typeof (options ?? {}) !== 'object')
          invalid('The options must be an object, such as { fua: true }.');
        if (lengthBytes === 0) return name === 'extents' ? [] : undefined;
        const given =
          second instanceof Uint8Array ? Buffer.from(second.buffer, second.byteOffset, lengthBytes) : second;
        return await call(offset, given, options ?? undefined);
      };
    },
  });
}

/** The same connectors, with devices that reject a bad argument as INVALID. */
export function withCheckedArguments<Rest extends unknown[]>(
  connect: (uri: string, ...rest: Rest) => SourceConnector,
): (uri: string, ...rest: Rest) => SourceConnector {
  return (uri, ...rest) => {
    if (typeof uri !== 'string') refuse('The URI or path must be a string.');
    const connector = connect(uri, ...rest);
    return { uri: connector.uri, open: async (options) => checkedSession(await connector.open(options)) };
  };
}
