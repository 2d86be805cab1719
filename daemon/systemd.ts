import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { explain, shortageOf } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';

const RETRY_MS = 1000;

async function notify(): Promise<void> {
  const [code] = (await once(spawn('systemd-notify', ['--ready'], { stdio: 'ignore' }), 'exit')) as unknown[];
  if (code !== 0) throw new Error(`systemd-notify exited with ${String(code)}`);
}

/** Under a unit of Type=notify, lets what is ordered after it start. Node cannot send the datagram itself. */
export function notifySystemd(logger: Logger): void {
  if (!process.env.NOTIFY_SOCKET) return;
  notify().catch((error: unknown) => {
    logger.warn(`systemd could not be told that belay is ready: ${explain(error)}`);
    if (shortageOf(error)) setTimeout(() => notifySystemd(logger), RETRY_MS).unref();
  });
}
