import { parseArgs } from 'node:util';
import { describeFailure, ONE_HOST, runSeed } from './run.js';
import { SHARED } from './share/script.js';
import { FLEET, STORE } from './stack/script.js';
import { STANDBY } from './standby/script.js';

const USAGE = `Runs the fault simulator.

  npm run sim -- [--seeds N] [--from S] [--keep-going]   N seeds from S (1000 from 1); stops at the first failure
  npm run sim -- --seed S                                one seed, with its history

With --share, two to four hosts share the volume. With --standby, two or three take turns.
With --store, the source is behind the shipped store and NBD. With --fleet, etcd is the voter as well.
With --focus NAME, only that fault or sequence is drawn.`;
const SCRIPTS = { share: SHARED, standby: STANDBY, store: STORE, fleet: FLEET };
const PROGRESS_EVERY = 5000;

function wholeNumber(flag: string, text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new Error(`--${flag} takes a whole number, not "${text}".`);
  return Number(text);
}

function readFlags() {
  try {
    const { values } = parseArgs({
      options: {
        seeds: { type: 'string', default: '1000' },
        from: { type: 'string', default: '1' },
        seed: { type: 'string' },
        share: { type: 'boolean', default: false },
        standby: { type: 'boolean', default: false },
        store: { type: 'boolean', default: false },
        fleet: { type: 'boolean', default: false },
        focus: { type: 'string' },
        'keep-going': { type: 'boolean', default: false },
      },
    });
    const script = Object.entries(SCRIPTS).find(([flag]) => values[flag])?.[1] ?? ONE_HOST;
    const names = Object.keys(script.faults).filter((name) => script.faults[name].weight > 0);
    if (values.focus !== undefined && !names.includes(values.focus))
      throw new Error(`--focus takes one of ${names.join(', ')}.`);
    return {
      seeds: wholeNumber('seeds', values.seeds),
      from: wholeNumber('from', values.from),
      seed: values.seed === undefined ? undefined : wholeNumber('seed', values.seed),
      script,
      focus: values.focus,
      keepGoing: values['keep-going'],
    };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

async function replay(seed: number): Promise<boolean> {
  Error.stackTraceLimit = 20;
  const outcome = await runSeed(seed, { recording: true, script, focus });
  console.log(outcome.failure ? describeFailure(outcome) : `${outcome.history}\n\nseed ${seed} passed`);
  return !outcome.failure;
}

async function hunt(from: number, seeds: number, keepGoing: boolean): Promise<boolean> {
  // Runs make many errors, and a replay gets the stack of the one that matters.
  Error.stackTraceLimit = 0;
  const reached = new Map<string, number>();
  let failed = 0;
  let events = 0;
  for (let done = 1; done <= seeds; done++) {
    const outcome = await runSeed(from + done - 1, { script, focus });
    events += outcome.events;
    for (const state of outcome.reached) reached.set(state, (reached.get(state) ?? 0) + 1);
    if (outcome.failure) {
      failed++;
      if (!keepGoing) return replay(outcome.seed).then(() => false);
      console.log(`seed ${outcome.seed}: ${outcome.failure.message.replaceAll('\n', ';')}`);
    }
    if (done % PROGRESS_EVERY === 0) console.log(`${done} seeds, ${failed} failed`);
  }
  for (const [state, count] of [...reached].sort((a, b) => b[1] - a[1]))
    console.log(`${((100 * count) / seeds).toFixed(1).padStart(6)}%  ${state}`);
  const { user, system } = process.cpuUsage();
  console.log(
    `A seed took ${Math.round(events / seeds)} events and ${((user + system) / 1000 / seeds).toFixed(1)} ms of CPU.`,
  );
  console.log(`${seeds - failed} passed, ${failed} failed`);
  return failed === 0;
}

const { seeds, from, seed, script, focus, keepGoing } = readFlags();
const passed = seed === undefined ? await hunt(from, seeds, keepGoing) : await replay(seed);
process.exitCode = passed ? 0 : 1;
