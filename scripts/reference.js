// Rewrites the marked parts of docs/reference/commands.md from the built program.
// With --check, it only compares.
import { readFileSync, writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import { LATENCY_METRIC, METRICS } from '../dist/admin/metrics.js';
import { helpOf, spellFlag } from '../dist/cli/support/flags.js';
import { COMMON_SETTINGS, SECTIONS, VOLUME_SETTINGS } from '../dist/settings/schema.js';
import { shownDefault } from '../dist/settings/setting.js';

const PAGE = 'docs/reference/commands.md';

const code = (text) => (text ? `\`${text}\`` : '');

function table(heads, rows) {
  const line = (cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [heads, heads.map(() => '---'), ...rows].map(line).join('\n');
}

function settingsTable(settings, ...shownElsewhere) {
  const own = Object.entries(settings).filter(([key]) => !shownElsewhere.some((other) => key in other));
  const rows = own.map(([key, setting]) => [
    code(key === 'disk' ? key : spellFlag(key, setting)),
    code(shownDefault(setting)),
    `${setting.summary}${setting.required ? '. Required' : ''}${setting.flagOnly ? '. Only as a flag' : ''}`,
  ]);
  return table(['Setting', 'Default', 'Meaning'], rows);
}

// main.ts would run if it were imported.
const rows = readFileSync('cli/main.ts', 'utf8').matchAll(
  /\['(.+?)', ['"](.+)['"], \(\) => import\('\.(.+)'\)/g,
);
const commands = [...rows].map((row) => row.slice(1));
const usages = [];
for (const [name, summary, file] of commands.filter(([name]) => !(name in SECTIONS))) {
  const { default: command } = await import(`../dist/cli${file}`);
  const [usage, , ...rest] = helpOf(name, summary, command).split('\n\n');
  usages.push(`### belay ${name}\n\n\`\`\`\n${[usage, ...rest].join('\n\n')}\n\`\`\``);
}

const parts = {
  commands: table(
    ['Command', 'What it does'],
    commands.map(([name, summary]) => [code(name), summary]),
  ),
  common: settingsTable(COMMON_SETTINGS),
  volume: settingsTable(VOLUME_SETTINGS),
  serve: settingsTable(SECTIONS.serve, COMMON_SETTINGS, VOLUME_SETTINGS),
  replica: settingsTable(SECTIONS.replica, COMMON_SETTINGS),
  store: settingsTable(SECTIONS.store, COMMON_SETTINGS),
  usages: usages.join('\n\n'),
  metrics: table(
    ['Metric', 'Labels', 'Meaning'],
    [...METRICS, LATENCY_METRIC].map(({ name, labels, help }) => [code(name), labels.join(', '), help]),
  ),
};

const before = readFileSync(PAGE, 'utf8');
const filled = before.replace(
  /<!-- generated: (\w+) -->.*?<!-- end -->/gs,
  (_, name) => `<!-- generated: ${name} -->\n\n${parts[name]}\n\n<!-- end -->`,
);
const after = await format(filled, { ...(await resolveConfig(PAGE)), filepath: PAGE });
if (!process.argv.includes('--check')) writeFileSync(PAGE, after);
else if (after !== before) throw new Error(`${PAGE} is out of date. Run \`npm run docs\`.`);
