import { formatBytes, GIB, KIB, MIB } from '../src/util/units.js';
import { freeAddress } from '../test/support/ports.js';
import type { Group } from './group.js';
import { fill, readFirstBlock, reads, runLoad, writes } from './load.js';
import { secondsOf, waitFor } from './processes.js';
import type { BelayServer, Rig } from './rig.js';

const HOT_BYTES = 32 * MIB;
/** How long the application reads its hot set before its host is lost. */
const WARMING_SECONDS = 20;

/** The owner and its standby, over a source 2 ms away. */
async function pair(rig: Rig, dirtyBytes: number): Promise<BelayServer[]> {
  const source = await rig.slowSource(rig.image(dirtyBytes + HOT_BYTES));
  const witness = await rig.replica(0);
  const peers = [await freeAddress(), await freeAddress()];
  const logBytes = 3 * dirtyBytes + GIB;
  const circle = `--witness ${witness.address} ${peers.map((peer) => `--replica ${peer}`).join(' ')}`;
  const hosts = await Promise.all(
    peers.map((peer) =>
      rig.serve(source.uri, {
        cacheBytes: logBytes + GIB,
        flags: `--standby --peer-listen ${peer} ${circle} --log-size ${logBytes} --writeback-delay 1h`,
      }),
    ),
  );
  await waitFor('the standby', async () => (await hosts[0].status()).failover?.ready === true);
  return (await hosts[0].status()).state === 'standby' ? hosts.toReversed() : hosts;
}

async function failOver(rig: Rig, dirtyBytes: number): Promise<{ seconds: number; hitRate: number }> {
  const [owner, standby] = await pair(rig, dirtyBytes);
  await fill(owner, dirtyBytes);
  const hotSet = { startBytes: dirtyBytes, spanBytes: HOT_BYTES };
  await runLoad(owner, reads(64 * KIB, 4), { ...hotSet, seconds: WARMING_SECONDS });
  if ((await owner.status()).dirtyBytes < dirtyBytes) throw new Error('The data did not stay dirty.');
  await owner.daemons[0].kill();
  const seconds = await secondsOf(async () => {
    await waitFor('the promotion', async () => (await standby.status()).failover?.role === 'owner');
    await readFirstBlock(standby);
    await runLoad(standby, writes(4 * KIB, 1), { spanBytes: 4 * KIB });
  });
  const missed = async (): Promise<number> => (await standby.status()).readCache.missBytes;
  const before = await missed();
  await runLoad(standby, reads(64 * KIB, 4), hotSet);
  const hitRate = 100 * (1 - ((await missed()) - before) / HOT_BYTES);
  await rig.clear();
  return { seconds, hitRate };
}

export const failover: Group = {
  name: 'failover',
  about: 'from the death of an owner until its standby has answered a read and a write',
  async run(bench) {
    for (const dirtyBytes of bench.pace.quick ? [10 * MIB] : [10 * MIB, GIB, 10 * GIB]) {
      const { seconds, hitRate } = await failOver(bench.rig, dirtyBytes);
      const dirty = `${formatBytes(dirtyBytes)} dirty`;
      bench.figure({ name: `Failover with ${dirty}`, value: seconds, unit: 's' });
      bench.figure({ name: `Hit rate just after it, with ${dirty}`, value: hitRate, unit: '%' });
    }
  },
};
