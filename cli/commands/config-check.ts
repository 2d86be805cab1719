import { existsSync, statSync } from 'node:fs';
import { certificateFindings } from '../../admin/certificates.js';
import { counted } from '../../admin/wording.js';
import { awaitsMount } from '../../daemon/folder-guard.js';
import { mountOf } from '../../daemon/mounts.js';
import { storeDisksOf, storeFolderOf } from '../../daemon/store-folder.js';
import { type DaemonValues, Trust } from '../../daemon/trust.js';
import { peerAddressOf } from '../../settings/caching.js';
import { type FileLayers, layersOfSection, readConfigFile, sectionsOf } from '../../settings/file.js';
import { path } from '../../settings/kinds.js';
import { resolveSettings } from '../../settings/layers.js';
import { overlapsAmong, type Use } from '../../settings/overlaps.js';
import { type Section, SECTIONS, VOLUME_SETTINGS } from '../../settings/schema.js';
import { ambient, type Settings, withDefault } from '../../settings/setting.js';
import { misspeltVariables } from '../../settings/variables.js';
import { checkServe } from '../../settings/volumes.js';
import { connectorOf, volumeConnectorOf } from '../../sources/connect.js';
import { describeMissing } from '../../sources/file/missing.js';
import { locate } from '../../sources/locate.js';
import { hasCode, messageOf, refuse } from '../../src/errors.js';
import { isLocalAddress, parseAddress } from '../../src/net/address.js';
import { printable } from '../../src/util/redact.js';
import { defineCommand } from '../support/command.js';
import { plainLogger } from '../terminal/output.js';

/** What one table of the file comes to. */
interface Checked {
  readonly lines: readonly string[];
  readonly uses: readonly Use[];
  readonly sources: readonly string[];
  /** The daemon would start, and never work as the file says. */
  readonly flaws?: readonly string[];
  /** Other hosts can reach it, so it may be meant for a host of its own. */
  readonly isReachable?: boolean;
}

/** The keys that differ from their defaults, as they were understood. */
function describe(title: string, settings: Settings, values: Record<string, unknown>): string[] {
  const changed = Object.entries(settings).filter(([key, { fallback }]) => values[key] !== fallback);
  // A fence command may well hold a password.
  const rows = changed.map(
    ([key, { kind }]) => `  ${key} = ${key === 'fence-command' ? '(set)' : kind.show(values[key])}`,
  );
  return [title, ...rows.map((row) => printable(row))];
}

const portsOf = <Key extends string>(values: Record<Key, string>, ...keys: Key[]): Use[] =>
  keys.map((key) => ({ by: key, address: values[key] }));

/** Everything that the daemon would refuse before it opens a port or a folder. */
const CHECKS: Record<Section, (file: FileLayers, trustOf: (values: DaemonValues) => Trust) => Checked> = {
  serve(file, trustOf) {
    const values = resolveSettings(SECTIONS.serve, file.layers);
    const trust = trustOf(values);
    trust.nbdTls(values);
    const { volumes, uses, flaws } = checkServe(values, file);
    for (const volume of volumes) volumeConnectorOf(volume, trust.sources, plainLogger);
    const peerAddress = peerAddressOf(values, volumes);
    if (peerAddress) trust.checkPeerPort(peerAddress);
    const own = Object.entries(SECTIONS.serve).filter(([key]) => !(key in VOLUME_SETTINGS));
    const lines = [
      ...describe('[serve]', Object.fromEntries(own), values),
      ...volumes.flatMap((volume) => describe('[[volume]]', VOLUME_SETTINGS, volume)),
    ];
    return { lines, uses, flaws, sources: volumes.flatMap(({ source }) => source) };
  },
  replica({ layers }, trustOf) {
    const values = resolveSettings(SECTIONS.replica, layers);
    trustOf(values).checkPeerPort(values.listen);
    return {
      lines: describe('[replica]', SECTIONS.replica, values),
      uses: [...portsOf(values, 'listen', 'admin'), { by: 'dir', folder: values.dir }],
      sources: [],
      isReachable: !isLocalAddress(parseAddress(values.listen)),
    };
  },
  store({ layers }, trustOf) {
    const values = resolveSettings(SECTIONS.store, layers);
    const trust = trustOf(values);
    trust.nbdTls(values);
    trust.checkPeerPort(values['peer-listen']);
    const sources = storeDisksOf(values).map(({ uri }) => uri);
    for (const uri of sources) connectorOf(uri, trust.sources, plainLogger);
    const dir = storeFolderOf(values);
    return {
      lines: describe('[store]', SECTIONS.store, { ...values, dir }),
      uses: [...portsOf(values, 'listen', 'peer-listen', 'admin'), { by: 'dir', folder: dir }],
      sources,
      isReachable: !isLocalAddress(parseAddress(values.listen)),
    };
  },
};

/** What this machine's file systems say to a table. A disk that is not mounted yet is no mistake of the file's. */
function lookAround({ uses, sources }: Checked): { mistakes: string[]; warnings: string[] } {
  const found = { mistakes: [] as string[], warnings: [] as string[] };
  for (const { protocol, path: file } of sources.map(locate)) {
    if (protocol !== 'file' || existsSync(file)) continue;
    found[awaitsMount(file, undefined) ? 'warnings' : 'mistakes'].push(describeMissing(file));
  }
  for (const { by, folder } of uses.filter((use) => 'folder' in use)) {
    const exists = existsSync(folder);
    const variable = /\/([~$][^/]*|%[a-z])(?=\/|$)/i.exec(folder)?.[1];
    if (variable)
      found[exists ? 'warnings' : 'mistakes'].push(
        `${by} is ${folder}, with a folder named ${variable}: no shell reads this file. ` +
          `${exists ? 'To move it, stop the daemon cleanly first, and then write' : 'Write'} the full path.`,
      );
    if (exists && !statSync(folder).isDirectory())
      found.mistakes.push(`${by} is ${folder}, which is not a folder.`);
    if (['tmpfs', 'ramfs'].includes(mountOf(folder).type))
      found.warnings.push(`${by} is in memory, so a reboot loses what it holds. Choose a folder on a disk.`);
  }
  return found;
}

export default defineCommand({
  settings: { config: ambient(withDefault(path('FILE'), '/etc/belay/belay.toml', 'The file to check')) },
  positionals: ['config'],
  run({ config }) {
    const file = readConfigFile(config);
    const present = sectionsOf(file);
    if (present.length === 0)
      refuse(`${config} sets up no daemon. Add [serve], [[volume]], [replica] or [store].`);
    const mistakes = new Set<string>();
    const warnings = new Set(misspeltVariables(process.env));
    const trustOf = (values: DaemonValues): Trust => {
      const trust = new Trust(values);
      for (const { message } of certificateFindings(trust.certificates(), Date.now())) warnings.add(message);
      return trust;
    };
    const tables = present.flatMap((section): Checked[] => {
      try {
        const table = CHECKS[section](layersOfSection(file, section), trustOf);
        return [{ ...table, uses: table.uses.map((use) => ({ ...use, by: `[${section}] ${use.by}` })) }];
      } catch (error) {
        if (!hasCode(error, 'BAD_SETTING')) throw error;
        mistakes.add(messageOf(error));
        return [];
      }
    });
    // One file may serve several hosts, each of which reads its own table.
    const mayBeShared = present.length > 1 && tables.some(({ isReachable }) => isReachable);
    const noteForThisHost = (problem: string): void => {
      if (!mayBeShared) mistakes.add(problem);
      else if (!mistakes.has(problem)) warnings.add(`If this host runs every table: ${problem}`);
    };
    for (const table of tables) {
      for (const mistake of [...overlapsAmong(table.uses), ...(table.flaws ?? [])]) mistakes.add(mistake);
      const found = lookAround(table);
      found.mistakes.forEach(noteForThisHost);
      for (const warning of found.warnings) warnings.add(warning);
    }
    overlapsAmong(tables.flatMap(({ uses }) => uses)).forEach(noteForThisHost);
    if (mistakes.size > 0) refuse([...mistakes].join('\n'));
    for (const warning of warnings) plainLogger.warn(warning);
    const lines = tables.flatMap((table) => table.lines);
    console.log([...lines, `The file is valid, for ${counted(present.length, 'daemon')}.`].join('\n'));
  },
});
