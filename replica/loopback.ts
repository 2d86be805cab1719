import { BelayError } from '../src/errors.js';
import type { Clock } from '../src/host/clock.js';
import type { Channel, ChannelListener } from '../src/host/transport.js';

/** Two ends of a channel inside one process: a replica may not be able to dial the address it is known by. */
export function loopback(clock: Clock): [Channel, Channel] {
  const listeners: (ChannelListener | undefined)[] = [undefined, undefined];
  const queue: [side: number, message: Buffer][] = [];
  let isClosed = false;
  const deliver = (): void => {
    for (const [side, message] of queue.splice(0)) if (!isClosed) listeners[side]?.message(message);
  };
  const end = (side: number): Channel => ({
    queuedBytes: 0,
    listen: (listener) => void (listeners[side] = listener),
    send(parts) {
      if (!isClosed && queue.push([1 - side, Buffer.concat(parts)]) === 1) clock.after(0, deliver);
    },
    close() {
      if (isClosed) return;
      isClosed = true;
      const reason = new BelayError('CLOSED', 'the connection was closed');
      clock.after(0, () => listeners.forEach((listener) => listener?.closed(reason)));
    },
  });
  return [end(0), end(1)];
}
