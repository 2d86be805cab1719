import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { hasTool } from '../scripts/tools.js';
import { messageOf } from '../src/errors.js';
import { formatBytes } from '../src/util/units.js';
import { chartOf } from './chart.js';
import { Bench, type Group, type Pace, type Results } from './group.js';
import { GROUPS } from './groups.js';
import { formatResults } from './report.js';
import { Rig } from './rig.js';

const options = yargs(hideBin(process.argv))
  .usage('npm run bench -- [GROUP]... [OPTIONS]')
  .options({
    quick: { type: 'boolean', default: false, describe: 'Short runs on small disks; not for publishing' },
    rounds: { type: 'number', describe: 'Pairs of runs for each row (5; quick 1)' },
    seconds: { type: 'number', describe: 'The length of a timed run (1; quick 0.5)' },
    dir: { type: 'string', default: '/var/tmp', describe: 'Where disks and caches go; choose an SSD' },
    out: { type: 'string', default: '.belay/bench', describe: 'Where the table, JSON and chart go' },
  })
  .epilogue(
    `Groups (all if none is named):\n${GROUPS.map(({ name, about }) => `  ${name.padEnd(12)} ${about}`).join('\n')}`,
  )
  .check(({ _: names, rounds = 1, seconds = 1 }) => {
    const unknown = names.find((name) => !GROUPS.some((group) => group.name === name));
    if (unknown !== undefined) throw new Error(`There is no group "${unknown}".`);
    if (!Number.isInteger(rounds) || !(rounds > 0 && seconds > 0))
      throw new Error('Rounds and seconds are above 0.');
    return true;
  })
  .strictOptions()
  .version(false)
  .wrap(null)
  .parseSync();

const { quick } = options;
const pace: Pace = {
  quick,
  rounds: options.rounds ?? (quick ? 1 : 5),
  seconds: options.seconds ?? (quick ? 0.5 : 1),
};
const machine = `${availableParallelism()} cores of ${cpus()[0].model}, ${formatBytes(totalmem())}, Linux ${release()}, Node ${process.version}`;
const results: Results = { comparisons: [], figures: [] };
const failures: Record<string, string> = {};
const rig = new Rig(options.dir);

async function runGroup(group: Group): Promise<void> {
  const own: Results = { comparisons: [], figures: [] };
  console.log(`\n${group.name}: ${group.about}\n`);
  const lacking = group.needs?.filter((need) =>
    need === 'root' ? process.getuid?.() !== 0 : !hasTool(need),
  );
  if (lacking?.length) return console.log(`Skipped: it needs ${lacking.join(' and ')}.`);
  try {
    await group.run(new Bench(group.name, rig, pace, own));
  } catch (error) {
    failures[group.name] = messageOf(error);
    console.error(`${group.name} failed: ${messageOf(error)}`);
    process.exitCode = 1;
  }
  await rig.clear();
  console.log(formatResults(own));
  results.comparisons.push(...own.comparisons);
  results.figures.push(...own.figures);
}

function save(): void {
  mkdirSync(options.out, { recursive: true });
  const report = { machine, date: new Date().toISOString(), pace, ...results, failures };
  writeFileSync(join(options.out, 'results.json'), `${JSON.stringify(report, undefined, 2)}\n`);
  writeFileSync(join(options.out, 'results.md'), `${formatResults(results)}\n`);
  writeFileSync(join(options.out, 'results.svg'), chartOf(results.comparisons));
}

// A signal often comes twice: to the process group, and again from npm or tsx.
let closing: Promise<void> | undefined;
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => void (closing ??= rig.close().finally(() => process.exit(1))));
}
console.log(`${machine}\nMedians of ${pace.rounds} alternating runs. Pairs of figures read: ours / theirs.`);
for (const group of GROUPS.filter(({ name }) => options._.length === 0 || options._.includes(name))) {
  await runGroup(group);
  save();
}
await rig.close();
console.log(`\nThe table, JSON and chart are in ${options.out}.`);
