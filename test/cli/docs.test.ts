import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { STATUS_WORDS } from '../../admin/words.js';
import { readConfigFile } from '../../settings/file.js';
import { runTool, scratchFolder } from '../support/nbdkit.js';

const read = (path: string): string => readFileSync(path, 'utf8');
const DOCS = readdirSync('docs', { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.md'))
  .map((name) => join('docs', name));
const GUIDE = DOCS.filter((page) => page.startsWith('docs/guide/'));

const proseOf = (page: string): string => read(page).replace(/^```.*?^```$/gms, '');

function linksOf(page: string): { file: string; anchor?: string }[] {
  return [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
    file: path ? join(dirname(page), path) : page,
    anchor,
  }));
}

/** As GitHub makes them. */
function anchorsOf(page: string): string[] {
  return [...proseOf(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

test('the reference is in step with the commands, settings and metrics', async () => {
  await expect(runTool(process.execPath, 'scripts/reference.js', '--check')).resolves.toBe('');
});

test('the configuration files in the docs use only keys that exist', () => {
  const pages = DOCS.map(read).join('');
  const files = [...pages.matchAll(/(?:```toml|<<'?END'?)\n(.*?)\n(?:```|END)/gs)];
  expect(files.length).toBeGreaterThanOrEqual(5);
  const path = join(scratchFolder(), 'belay.toml');
  for (const [, text] of files) {
    writeFileSync(path, text);
    expect(() => readConfigFile(path), text).not.toThrow();
  }
});

test('the runbook has a section for each alert', () => {
  const names = (path: string, pattern: RegExp): string[] => read(path).match(pattern)!.sort();
  expect(names('docs/reference/runbook.md', /(?<=### )Belay\w+/g)).toEqual(
    names('deploy/prometheus/alerts.yml', /(?<=alert: )\w+/g),
  );
});

test('the status table has every word that status can show, and no other', () => {
  const places: Record<string, string> = {
    headline: 'Headline',
    volumeState: 'State',
    mode: 'Mode',
    replication: 'Replication',
    fence: 'Fence',
    replicaState: 'Replica',
    replicaSource: "Replica's source",
    witnessState: 'Witness',
    sharerState: 'Sharer',
    heldState: 'State, on a peer',
    heldRole: 'Role, on a peer',
    fleetVolumeState: 'Volume, in a fleet',
    fleetPeerState: 'Peer, in a fleet',
  };
  const shown = Object.entries(STATUS_WORDS).flatMap(([key, words]) =>
    words.map((word) => `${places[key] ?? key}: ${word}`),
  );
  // A row counts only with a meaning and something to do.
  const rows = read('docs/reference/status.md').matchAll(
    /^\| ([^|]+?) +\| `([^`]+)` +\| \S[^|]*\| \S[^|]*\|$/gm,
  );
  expect([...rows].map(([, place, word]) => `${place}: ${word}`).sort()).toEqual(shown.sort());
});

test('every link in the docs leads to a file and a heading that exist', () => {
  const links = ['README.md', ...DOCS].flatMap((page) => linksOf(page).map((link) => ({ page, ...link })));
  expect(links.length).toBeGreaterThan(100);
  expect(
    links.filter(({ file, anchor }) => !existsSync(file) || (anchor && !anchorsOf(file).includes(anchor))),
  ).toEqual([]);
});

test('the README links to every page', () => {
  const linked = linksOf('README.md').map(({ file }) => file);
  expect(DOCS.filter((page) => !linked.includes(page))).toEqual([]);
});

test("the operator's guide has at most 8,000 words", () => {
  expect(GUIDE).toContain('docs/guide/deploy.md');
  expect(GUIDE.map(read).join(' ').split(/\s+/).length).toBeLessThanOrEqual(8000);
});
