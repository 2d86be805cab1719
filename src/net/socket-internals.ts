// All that belay assumes about the inside of net.Socket. Where it does not hold, callers use the stream API.
import type { Socket } from 'node:net';

export interface SocketHandle {
  readonly fd: number;
  reading: boolean;
  readStart(): number;
  readStop(): number;
  useUserBuffer(target: Buffer): void;
}

const ONREAD_FIELDS = ['kBuffer', 'kBufferCb', 'kBufferGen'];

function onreadFields(socket: Socket): symbol[] {
  const symbols = Object.getOwnPropertySymbols(socket);
  return ONREAD_FIELDS.flatMap((name) => symbols.filter((symbol) => symbol.description === name));
}

/** The handle of a connected socket whose bytes go to its descriptor unchanged. */
export function plainHandle(socket: Socket): SocketHandle | undefined {
  const handle = (socket as { _handle?: Partial<SocketHandle> | null })._handle;
  const usable =
    !('encrypted' in socket) &&
    !socket.connecting &&
    typeof handle?.fd === 'number' &&
    handle.fd >= 0 &&
    [handle.readStart, handle.readStop, handle.useUserBuffer].every((call) => typeof call === 'function') &&
    onreadFields(socket).length === ONREAD_FIELDS.length;
  return usable ? (handle as SocketHandle) : undefined;
}

/**
 * Turns on the `onread` option, which Node offers only when a socket is constructed. `filled` is told how
 * much was read into the target, and returns the next target. Reading stays stopped until `readStart`.
 */
export function readInPlace(
  socket: Socket,
  handle: SocketHandle,
  first: Buffer,
  filled: (lengthBytes: number) => Buffer,
): void {
  const [target, callback, generator] = onreadFields(socket);
  let next = first;
  Object.assign(socket, {
    [target]: first,
    [callback]: (lengthBytes: number) => void (next = filled(lengthBytes)),
    [generator]: () => next,
  });
  handle.useUserBuffer(first);
  handle.readStop();
  // The stream believes that reading is under way, and so never starts it behind the caller's back.
  handle.reading = true;
}
