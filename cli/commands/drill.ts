import { randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AdminClient } from '../../admin/client.js';
import { StopRequests } from '../../daemon/stop-requests.js';
import { nbdConnector } from '../../nbd/connector.js';
import { toggle } from '../../settings/kinds.js';
import { withDefault } from '../../settings/setting.js';
import { BLOCK_BYTES, type BlockDevice } from '../../src/block-device.js';
import type { HeldVolumeStatus } from '../../src/control/status.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import { systemClock } from '../../src/system/clock.js';
import { formatBytes, KIB, MIB } from '../../src/util/units.js';
import type { Ports } from '../local/child.js';
import { createSparseFile, LocalCircle, PAIR } from '../local/circle.js';
import { defineCommand } from '../support/command.js';
import { emphasise } from '../terminal/output.js';

const DISK_BYTES = 16 * MIB;
const CACHE_BYTES = 128 * MIB;
const WRITE_BYTES = 64 * KIB;
const HEARTBEAT_TIMEOUT = '2s';
const POLL_MS = 20;
const TIMEOUT_MS = 60_000;

function tell(message: string): void {
  console.log(`${(performance.now() / 1000).toFixed(1).padStart(5)} s  ${message}`);
}

function missingBytes(disk: string, written: Buffer): number {
  const found = readFileSync(disk);
  let missing = 0;
  for (let at = 0; at < written.length; at += BLOCK_BYTES) {
    if (!written.subarray(at, at + BLOCK_BYTES).equals(found.subarray(at, at + BLOCK_BYTES)))
      missing += BLOCK_BYTES;
  }
  return missing;
}

async function watchTakeover(replica: AdminClient): Promise<void> {
  const deadlineMs = performance.now() + TIMEOUT_MS;
  let shown: HeldVolumeStatus['state'] = 'owned';
  while (performance.now() < deadlineMs) {
    const { verdict, target } = await replica.status();
    const state = target?.volumes[0]?.state ?? 'owned';
    if (state !== shown) tell(`The replica reports ${state}: ${verdict.detail}`);
    if (state === 'taken-over') return;
    shown = state;
    await sleep(systemClock, POLL_MS);
  }
  throw new BelayError(
    'TIMEOUT',
    'FAILED: the takeover did not finish in a minute. Run `belay drill --verbose` to see why.',
  );
}

async function writeAll({ nbd }: Ports, disk: string): Promise<Buffer> {
  const written = randomBytes(DISK_BYTES);
  const client = await nbdConnector(`nbd://${nbd}`).open();
  const offsets = Array.from({ length: DISK_BYTES / WRITE_BYTES }, (_, index) => index * WRITE_BYTES);
  await Promise.all(
    offsets.map((offset) => client.write(offset, written.subarray(offset, offset + WRITE_BYTES))),
  );
  const dirtyBytes = missingBytes(disk, written);
  tell(`Wrote ${formatBytes(DISK_BYTES)}, with no flush. The source lacks ${formatBytes(dirtyBytes)} of it.`);
  if (dirtyBytes === 0)
    throw new BelayError('IO', 'FAILED: nothing stayed dirty, so this would prove nothing. Run it again.');
  return written;
}

/** Connects as a client would, again and again, until the host serves. */
async function connectWhenServed({ nbd }: Ports): Promise<BlockDevice> {
  const deadlineMs = performance.now() + TIMEOUT_MS;
  while (performance.now() < deadlineMs) {
    const client = await nbdConnector(`nbd://${nbd}`).open().catch(rethrowBug);
    if (client) return client;
    await sleep(systemClock, POLL_MS);
  }
  throw new BelayError(
    'TIMEOUT',
    'FAILED: the standby did not serve in a minute. Run `belay drill --verbose` to see why.',
  );
}

async function drillFailover(circle: LocalCircle, store: Ports, disk: string): Promise<void> {
  const hosts = await circle.startPair(store);
  const { volumes } = await new AdminClient(hosts[0].admin).status();
  const [owner, standby] = volumes[0].state === 'standby' ? [1, 0] : [0, 1];
  tell(`Started two hosts with --standby. ${PAIR[owner]} owns the volume.`);
  const written = await writeAll(hosts[owner], disk);
  await circle.children.get(PAIR[owner])?.signal('SIGKILL');
  const killedMs = performance.now();
  tell(`Killed ${PAIR[owner]} with SIGKILL.`);
  const client = await connectWhenServed(hosts[standby]);
  const seconds = ((performance.now() - killedMs) / 1000).toFixed(1);
  tell(
    `Failover: ${PAIR[standby]} serves after ${seconds} s, with a heartbeat timeout of ${HEARTBEAT_TIMEOUT}.`,
  );
  const found = Buffer.alloc(DISK_BYTES);
  await client.read(0, found);
  if (!found.equals(written))
    throw new BelayError('DAMAGED', 'FAILED: the standby lacks some of the writes. Please report this.');
  tell(`Read all ${formatBytes(DISK_BYTES)} back from it.`);
}

async function drill(circle: LocalCircle, disk: string): Promise<void> {
  const { store, serve, replica } = await circle.start();
  tell('Started a storage server, a replica and a replicator.');

  const written = await writeAll(serve, disk);
  await circle.children.get('serve')?.signal('SIGKILL');
  rmSync(circle.cachePath, { recursive: true });
  tell('Killed the replicator with SIGKILL, and deleted its cache.');

  await watchTakeover(new AdminClient(replica.admin));
  const lostBytes = missingBytes(disk, written);
  if (lostBytes > 0)
    throw new BelayError(
      'DAMAGED',
      `FAILED: the source still lacks ${formatBytes(lostBytes)}. Please report this.`,
    );
  tell(`Compared all ${formatBytes(DISK_BYTES)} with the source.`);
  await drillFailover(circle, store, disk);
  console.log(`${emphasise('Passed.', 'ok')} Every byte survived the loss of the host.`);
}

export default defineCommand({
  settings: { verbose: withDefault(toggle, false, "Show the daemons' logs") },
  async run({ verbose }) {
    const stops = new StopRequests();
    const folder = mkdtempSync(join(tmpdir(), 'belay-drill-'));
    const disk = join(folder, 'disk.img');
    const circle = new LocalCircle({
      folder,
      disk,
      cacheBytes: CACHE_BYTES,
      port: 0,
      serveFlags: ['--name=drill', '--writeback-delay=1h', `--heartbeat-timeout=${HEARTBEAT_TIMEOUT}`],
      onLog: (role, line) => verbose && console.error(`${role.padEnd(8)}${line}`),
    });
    try {
      createSparseFile(disk, DISK_BYTES);
      return await Promise.race([drill(circle, disk), stops.first().then(() => 1)]);
    } finally {
      await circle.kill();
      rmSync(folder, { recursive: true, force: true });
    }
  },
});
