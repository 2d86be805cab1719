import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readConfigFile } from '../../settings/file.js';
import { runTool, scratchFolder } from '../support/nbdkit.js';

test('the reference is in step with the commands, settings and metrics', async () => {
  await expect(runTool(process.execPath, 'scripts/reference.js', '--check')).resolves.toBe('');
});

test('the configuration files in the docs use only keys that exist', () => {
  const pages = ['reference/commands', 'guide/deploy']
    .map((page) => readFileSync(`docs/${page}.md`, 'utf8'))
    .join('');
  const files = [...pages.matchAll(/(?:```toml|<<'?END'?)\n(.*?)\n(?:```|END)/gs)];
  expect(files.length).toBeGreaterThanOrEqual(4);
  const path = join(scratchFolder(), 'belay.toml');
  for (const [, text] of files) {
    writeFileSync(path, text);
    expect(() => readConfigFile(path)).not.toThrow();
  }
});

test('the runbook has a section for each alert', () => {
  const names = (path, pattern) => readFileSync(path, 'utf8').match(pattern).sort();
  expect(names('docs/reference/runbook.md', /(?<=### )Belay\w+/g)).toEqual(
    names('deploy/prometheus/alerts.yml', /(?<=alert: )\w+/g),
  );
});
