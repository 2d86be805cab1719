// Shows that the simulator can see: breaks each safety rule in a temporary copy, and looks for a failing seed.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { type Mutant, MUTANTS, mutatedText } from './mutants.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const { include: SOURCE } = JSON.parse(readFileSync(join(ROOT, 'tsconfig.json'), 'utf8'));
const COPIED = ['package.json', 'test/sim', ...SOURCE];

/** The first seed that fails, and the check that failed. */
function firstFailure(copy: string, seeds: string, flag?: string): [seed: string, check: string] | undefined {
  const flags = ['--seeds', seeds, ...(flag ? [flag] : [])];
  const run = spawnSync(process.execPath, ['--import', 'tsx', 'test/sim/main.ts', ...flags], {
    cwd: copy,
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
  });
  if (run.status === 0) return undefined;
  const found = /^seed (\d+): ([^:\n]+)/m.exec(run.stdout);
  if (!found) throw new Error(`The simulator did not run:\n${run.stderr}`);
  return [found[1], found[2].replace(/ with w\d+/, '')];
}

function isCaught(mutant: Mutant, copy: string, seeds: string): boolean {
  writeFileSync(join(copy, mutant.file), mutatedText(mutant, ROOT));
  const failure = firstFailure(copy, seeds, mutant.flag);
  cpSync(join(ROOT, mutant.file), join(copy, mutant.file));
  console.log(
    `| ${mutant.rule} | ${mutant.breach} | ${failure?.join(' | ') ?? `NOT CAUGHT in ${seeds} |`} |`,
  );
  return failure !== undefined;
}

const { values, positionals: rules } = parseArgs({
  options: { seeds: { type: 'string', default: '5000' } },
  allowPositionals: true,
});
const chosen = MUTANTS.filter(({ rule }) => rules.length === 0 || rules.includes(String(rule)));
const copy = mkdtempSync(join(tmpdir(), 'belay-broken-'));
try {
  for (const path of COPIED) cpSync(join(ROOT, path), join(copy, path), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
  console.log('| Rule | How it is broken | First failing seed | Check |\n|---|---|---|---|');
  const caught = chosen.filter((mutant) => isCaught(mutant, copy, values.seeds)).length;
  console.log(`${caught} passed, ${chosen.length - caught} failed`);
  process.exitCode = caught === chosen.length && caught > 0 ? 0 : 1;
} finally {
  rmSync(copy, { recursive: true });
}
