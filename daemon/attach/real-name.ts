import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { Export, NbdDevices } from './devices.js';
import { findServer } from './kernel-socket.js';

/** The empty name could stand for another volume after the server's restart. */
export async function withRealName(devices: NbdDevices, device: string, target: Export): Promise<Export> {
  // The process that reconnects a device must be able to start while the server is away.
  if (devices.isAttached(device, target)) return target;
  return { ...target, name: (await lookAt(target)).name };
}

export async function lookAt(target: Export): Promise<Awaited<ReturnType<typeof findServer>>> {
  try {
    return await findServer(target);
  } catch (error) {
    rethrowBug(error);
    throw new BelayError(
      'UNREACHABLE',
      `Cannot attach: ${messageOf(error)}. Start \`belay serve\`, or check --server and --name.`,
    );
  }
}
