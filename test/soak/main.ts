// Real processes under seeded faults, for a long time. The seed fixes the faults, though not their timing.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { median } from '../../bench/group.js';
import { createSparseFile } from '../../cli/local/circle.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { messageOf } from '../../src/errors.js';
import { MIB } from '../../src/util/units.js';
import { Dice } from '../sim/dice.js';
import { Circle, type Member } from './circle.js';
import { runClient } from './client.js';
import { FAULTS } from './faults.js';
import { Ledger } from './ledger.js';

/** Twice the cache. */
const DISK_BYTES = 64 * MIB;
const CLIENTS = 4;
/** A host has more open as the owner than as the standby. */
const GAUGES = [
  { name: 'MiB', read: (member: Member) => member.memoryBytes() / MIB, maxGrowth: 24 },
  { name: 'descriptors', read: (member: Member) => member.descriptors(), maxGrowth: 20 },
];

function readFlags() {
  const options = {
    minutes: { type: 'string', default: '30' },
    seed: { type: 'string', default: '1' },
  } as const;
  const { values } = parseArgs({ options });
  const [minutes, seed] = [Number(values.minutes), Number(values.seed)];
  if (minutes >= 1 && Number.isInteger(seed)) return { minutes, seed };
  throw new Error('Usage: npm run soak -- [--minutes N] [--seed S], with at least one minute.');
}

const say = (what: string) => console.log(`${(performance.now() / 1000).toFixed(0).padStart(5)} s  ${what}`);

/** Compares the last quarter of the run with the second, for the first is spent in warming up. */
function checkLevel(survivors: Member[], samples: number[][][]): void {
  const quarter = Math.ceil(samples.length / 4);
  survivors.forEach((member, who) =>
    GAUGES.forEach(({ name, maxGrowth }, what) => {
      const [early, late] = [samples.slice(quarter, 2 * quarter), samples.slice(-quarter)].map((part) =>
        Math.round(median(part.map((sample) => sample[who][what]))),
      );
      say(`${member.name}: ${early} ${name} early, and ${late} late`);
      if (!(late - early <= maxGrowth)) throw new Error(`${member.name} did not stay level.`);
    }),
  );
}

async function soak(circle: Circle, image: string, dice: Dice, minutes: number): Promise<void> {
  const { members, hosts, store, replica } = circle;
  const survivors = [dice.pick(hosts), dice.pick([store, replica])];
  const mortals = members.filter((member) => !survivors.includes(member));
  const ledger = new Ledger(DISK_BYTES / BLOCK_BYTES);
  const [uris, blocks] = [hosts.map(({ ports }) => `nbd://${ports.listen}`), ledger.blocks / CLIENTS];
  const stop = new AbortController();
  const samples: number[][][] = [];
  const injectFaults = async () => {
    for (const endMs = performance.now() + minutes * 60_000; performance.now() < endMs;) {
      const [owner, { writes }] = [await circle.recover(), ledger];
      await delay(dice.between(3000, 10_000));
      if (ledger.writes === writes) throw new Error('The circle is whole, but no client gets through.');
      samples.push(survivors.map((member) => GAUGES.map(({ read }) => read(member))));
      await dice.pick(FAULTS)({ dice, owner, members, mortals, say });
    }
  };

  await circle.start();
  const clients = Array.from({ length: CLIENTS }, (_, at) =>
    runClient(uris, ledger, { first: at * blocks, blocks }, dice.fork(), stop.signal),
  );
  await Promise.all([...clients, injectFaults().finally(() => stop.abort())]);
  await (await circle.recover()).admin.run('drain', {});
  const fault = ledger.faultIn(0, readFileSync(image));
  if (fault) throw new Error(`On the source: ${fault}`);
  say(`${samples.length} faults, ${ledger.writes} writes and ${ledger.checkedBlocks} checked blocks`);
  checkLevel(survivors, samples);
}

const { minutes, seed } = readFlags();
const root = mkdtempSync(join(tmpdir(), 'belay-soak-'));
const image = join(root, 'source.img');
createSparseFile(image, DISK_BYTES);
const circle = await Circle.plan(root, image);
const interrupted = new Promise<never>((_, reject) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(new Error('Interrupted.')));
});
const failure = await Promise.race([soak(circle, image, new Dice(seed), minutes), interrupted]).catch(
  messageOf,
);
await Promise.all(circle.members.map((member) => member.kill()));
if (failure) console.error(`FAILED: ${failure}\nThe folders and logs are in ${root}.`);
else rmSync(root, { recursive: true });
say(failure ? 'Failed.' : 'Nothing was lost.');
process.exit(failure ? 1 : 0);
