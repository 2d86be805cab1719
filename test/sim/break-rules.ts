// Shows that the simulator can see: breaks each safety rule in a temporary copy, and looks for a failing seed.
import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { inParallel } from '../../src/util/in-parallel.js';
import { type Mutant, MUTANTS, mutatedText } from './mutants.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const { include: SOURCE } = JSON.parse(readFileSync(join(ROOT, 'tsconfig.json'), 'utf8'));
const COPIED = ['package.json', 'test/sim', ...SOURCE];

/** The first seed that fails, and the check that failed. */
async function firstFailure(copy: string, flags: string[]): Promise<string[] | undefined> {
  const words = ['--import', 'tsx', 'test/sim/main.ts', ...flags];
  const failed = await promisify(execFile)(process.execPath, words, { cwd: copy, maxBuffer: 2 ** 28 }).then(
    () => undefined,
    (error) => error,
  );
  if (!failed) return undefined;
  const found = /^seed (\d+): (?:BrokenInvariant: )?([^:\n]+)/m.exec(failed.stdout);
  if (!found) throw new Error(`The simulator did not run:\n${failed.stderr}`);
  // A patch that cannot run shows nothing.
  if (/^(Type|Reference)Error$/.test(found[2]))
    throw new Error(`The patch is faulty:\n${failed.stdout.slice(-2000)}`);
  return [found[1], found[2].replace(/ with w\d+/, '')];
}

async function isCaught(mutant: Mutant, seeds: string): Promise<boolean> {
  const copy = mkdtempSync(join(tmpdir(), 'belay-broken-'));
  try {
    for (const path of COPIED) cpSync(join(ROOT, path), join(copy, path), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
    writeFileSync(join(copy, mutant.file), mutatedText(mutant, ROOT));
    const kind = mutant.flag ? [mutant.flag] : [];
    const failure =
      (mutant.seed && (await firstFailure(copy, [...kind, '--seed', String(mutant.seed)]))) ||
      (await firstFailure(copy, [...kind, '--seeds', seeds]));
    console.log(
      `| ${mutant.rule} | ${mutant.breach} | ${failure?.join(' | ') ?? `NOT CAUGHT in ${seeds} |`} |`,
    );
    return failure !== undefined;
  } finally {
    rmSync(copy, { recursive: true });
  }
}

const { values, positionals: rules } = parseArgs({
  options: { seeds: { type: 'string', default: '5000' }, known: { type: 'boolean' } },
  allowPositionals: true,
});
const chosen = MUTANTS.filter(
  ({ rule, seed }) => (seed || !values.known) && (rules.length === 0 || rules.includes(String(rule))),
);
console.log('| Rule | How it is broken | Failing seed | Check |\n|---|---|---|---|');
let caught = 0;
await inParallel(availableParallelism(), chosen.values(), async (mutant) => {
  if (await isCaught(mutant, values.seeds)) caught++;
});
console.log(`${caught} passed, ${chosen.length - caught} failed`);
process.exitCode = caught === chosen.length && caught > 0 ? 0 : 1;
