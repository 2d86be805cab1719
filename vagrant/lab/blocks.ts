// For a client on the host, which has no /dev/nbd0: writes with qemu-io, and reads the source's file directly.
import { open } from 'node:fs/promises';
import type { HostMachine } from './host-machine.js';
import type { Lab } from './lab.js';
import { NODES } from './machine.js';
import { until } from './shell.js';

export const BLOCKS_BYTES = 65_536;

/** Fills the start of the volume with one byte, and flushes. */
export async function fillBlocks(client: HostMachine, byte: number): Promise<void> {
  await client.run(`qemu-io -f raw -c 'write -P ${byte} 0 ${BLOCKS_BYTES}' -c flush nbd://127.0.0.1`);
}

export async function isFilled(path: string, byte: number): Promise<boolean> {
  const file = await open(path);
  try {
    const { buffer } = await file.read(Buffer.alloc(BLOCKS_BYTES), 0, BLOCKS_BYTES, 0);
    return buffer.every((found) => found === byte);
  } finally {
    await file.close();
  }
}

/** What the client's kernel has yet to deliver to a port of the storage server. */
async function queuedBytes(client: HostMachine, port: number): Promise<number> {
  const sockets = await client.run(`ss -Htn state established dst ${NODES.storage.address}:${port}`);
  return sockets.reduce((sum, socket) => sum + Number(socket.trim().split(/\s+/)[1]), 0);
}

/**
 * Traps a write-back of 0xaa in the kernel of a frozen replicator, has the circle flush 0xbb over the same
 * blocks, and then lets the trapped write go. Returns whether the source still holds 0xbb.
 */
export async function survivesLateWrite(
  lab: Lab,
  client: HostMachine,
  peers: readonly HostMachine[],
  source: { readonly port: number; readonly path: string },
): Promise<boolean> {
  await fillBlocks(client, 0xaa);
  lab.step('cut the client from the storage server, and start write-back');
  await lab.network.cut(['client'], ['storage']);
  await client.run('belay set --writeback-delay 0');
  await until('write-back to be queued', async () => (await queuedBytes(client, source.port)) >= 4096);
  lab.step('overwrite the same blocks, and freeze the replicator');
  await fillBlocks(client, 0xbb);
  client.freeze();
  await lab.untilTakenOver(peers);
  lab.check(await isFilled(source.path, 0xbb), 'the source holds the newer write');
  lab.check(
    (await queuedBytes(client, source.port)) >= 4096,
    'the older write is still queued on the client',
  );
  lab.step('heal the network');
  await lab.network.heal();
  await until('the older write to leave', async () => (await queuedBytes(client, source.port)) === 0);
  return isFilled(source.path, 0xbb);
}
