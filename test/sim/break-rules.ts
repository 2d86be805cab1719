// Shows that the simulator can see: bundles it with one safety rule broken at a time, and looks for a failing seed.
import { build } from 'esbuild';
import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { inParallel } from '../../src/util/in-parallel.js';
import { type Mutant, MUTANTS, mutatedText } from './mutants.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** From here a bundle finds the packages. */
const BUNDLES = join(ROOT, 'node_modules/.cache');

async function bundle(mutant: Mutant, outfile: string): Promise<void> {
  const contents = mutatedText(mutant, ROOT);
  await build({
    entryPoints: [join(ROOT, 'test/sim/main.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    format: 'esm',
    packages: 'external',
    logLevel: 'error',
    plugins: [
      {
        name: 'break a rule',
        setup: (bundler) =>
          bundler.onLoad({ filter: /\.ts$/ }, ({ path }) =>
            path === join(ROOT, mutant.file) ? { contents, loader: 'ts' } : undefined,
          ),
      },
    ],
  });
}

/** The first seed that fails, and the check that failed. */
async function firstFailure(program: string, flags: string[]): Promise<string[] | undefined> {
  const words = ['--max-semi-space-size=64', program, ...flags];
  const failed = await promisify(execFile)(process.execPath, words, { maxBuffer: 2 ** 28 }).then(
    () => undefined,
    (error) => error,
  );
  if (!failed) return undefined;
  const found = /^seed (\d+): (?:BrokenInvariant: |Error: )?([^:\n]+)/m.exec(failed.stdout);
  if (!found) throw new Error(`The simulator did not run:\n${failed.stderr}`);
  // A patch that cannot run shows nothing.
  if (/^(Type|Reference)Error$/.test(found[2]))
    throw new Error(`The patch is faulty:\n${failed.stdout.slice(-2000)}`);
  return [found[1], found[2].replace(/ with w\d+/, '')];
}

const { values, positionals: rules } = parseArgs({
  options: { seeds: { type: 'string', default: '300' }, from: { type: 'string', default: '1' } },
  allowPositionals: true,
});
const chosen = MUTANTS.filter(({ rule }) => rules.length === 0 || rules.includes(String(rule)));
mkdirSync(BUNDLES, { recursive: true });
const folder = mkdtempSync(join(BUNDLES, 'broken-'));
let caught = 0;
console.log('| Rule | How it is broken | Failing seed | Check |\n|---|---|---|---|');
try {
  await inParallel(availableParallelism(), chosen.entries(), async ([index, mutant]) => {
    const program = join(folder, `${index}.mjs`);
    await bundle(mutant, program);
    const flags = ['--seeds', values.seeds, '--from', values.from, ...(mutant.flags?.split(' ') ?? [])];
    const failure = await firstFailure(program, flags);
    if (failure) caught++;
    const outcome = failure?.join(' | ') ?? `NOT CAUGHT in ${values.seeds} |`;
    console.log(`| ${mutant.rule} | ${mutant.breach} | ${outcome} |`);
  });
} finally {
  rmSync(folder, { recursive: true });
}
console.log(`${caught} passed, ${chosen.length - caught} failed`);
process.exitCode = caught === chosen.length && caught > 0 ? 0 : 1;
