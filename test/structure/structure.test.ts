import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Linter } from 'eslint';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { importsPointDown, LAYERS } from '../../scripts/layers.js';

const read = (path) => readFileSync(path, 'utf8');

function lint(filename, code) {
  const config = {
    files: ['**/*.ts'],
    plugins: { belay: { rules: { layers: importsPointDown } } },
    rules: { 'belay/layers': 'error' },
  };
  return new Linter().verify(code, config, filename).map(({ message }) => message);
}

test('the lint rule refuses an import that points up, also between subfolders', () => {
  expect(lint('src/cache/a.ts', "import '../log/log.js';")).toEqual([]);
  expect(lint('src/log/a.ts', "import '../cache/cache.js';")).toEqual([expect.stringMatching(/not below/)]);
  expect(lint('nbd/a.ts', "import('../test/sim/world.js');")).toEqual([expect.stringMatching(/not below/)]);
  expect(lint('src/new/a.ts', '')).toEqual([expect.stringMatching(/its place/)]);
});

test('no files import each other in a circle, not even for types', () => {
  const cleared = new Set();
  const visit = (file, path) => {
    expect(path, `${file} imports itself`).not.toContain(file);
    if (cleared.has(file)) return;
    for (const { fileName } of ts.preProcessFile(read(file)).importedFiles)
      if (fileName.startsWith('.'))
        visit(join(dirname(file), fileName.replace(/js$/, 'ts')), [...path, file]);
    cleared.add(file);
  };
  for (const folder of LAYERS)
    for (const name of readdirSync(folder)) if (name.endsWith('.ts')) visit(join(folder, name), []);
  expect(cleared.size).toBeGreaterThan(300);
});

test('each safety rule is asserted in the file that the architecture names', () => {
  const rows = [...read('docs/internals/architecture.md').matchAll(/^\| (\d+) +\|.*\|(.*)\|(.*)\|$/gm)];
  expect(rows.map((row) => Number(row[1]))).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]);
  const filesIn = (cell) => [...cell.matchAll(/`(\S+\.ts)`/g)].map((match) => match[1]);
  for (const [, rule, enforced, asserted] of rows) {
    expect(filesIn(enforced).map(read)).not.toHaveLength(0);
    expect(filesIn(asserted)).not.toHaveLength(0);
    for (const file of filesIn(asserted)) expect(read(file), file).toContain(`'rule ${rule}: `);
  }
});
