import { certificateFindings } from '../../admin/certificates.js';
import { counted } from '../../admin/wording.js';
import { storeFolderOf } from '../../daemon/store-folder.js';
import { type DaemonValues, Trust } from '../../daemon/trust.js';
import { checkCaching, peerAddressOf } from '../../settings/caching.js';
import { type FileLayers, layersOfSection, readConfigFile } from '../../settings/file.js';
import { path } from '../../settings/kinds.js';
import { resolveSettings } from '../../settings/layers.js';
import { type Section, SECTIONS, VOLUME_SETTINGS } from '../../settings/schema.js';
import { ambient, type Settings, withDefault } from '../../settings/setting.js';
import { misspeltVariables } from '../../settings/variables.js';
import { checkDefaultExport, checkFleetChoice, volumesOf } from '../../settings/volumes.js';
import { connectorOf, volumeConnectorOf } from '../../sources/connect.js';
import { hasCode, messageOf, refuse } from '../../src/errors.js';
import { printable } from '../../src/util/redact.js';
import { defineCommand } from '../support/command.js';
import { plainLogger } from '../terminal/output.js';

/** The keys that differ from their defaults, as they were understood. */
function describe(title: string, settings: Settings, values: Record<string, unknown>): string[] {
  const changed = Object.entries(settings).filter(([key, { fallback }]) => values[key] !== fallback);
  // A fence command may well hold a password.
  const rows = changed.map(
    ([key, { kind }]) => `  ${key} = ${key === 'fence-command' ? '(set)' : kind.show(values[key])}`,
  );
  return [title, ...rows.map((row) => printable(row))];
}

/** Everything that the daemon would refuse before it opens a port or a folder. */
const CHECKS: Record<Section, (file: FileLayers, trustOf: (values: DaemonValues) => Trust) => string[]> = {
  serve(file, trustOf) {
    const values = resolveSettings(SECTIONS.serve, file.layers);
    const trust = trustOf(values);
    trust.nbdTls(values);
    const volumes = volumesOf(file);
    for (const volume of volumes) {
      checkFleetChoice(volume, values.etcd.length > 0);
      checkCaching(volume, values);
      volumeConnectorOf(volume, trust.sources, plainLogger);
    }
    checkDefaultExport(values['default-export'], volumes);
    const peerAddress = peerAddressOf(values, volumes);
    if (peerAddress) trust.checkPeerPort(peerAddress);
    const own = Object.entries(SECTIONS.serve).filter(([key]) => !(key in VOLUME_SETTINGS));
    return [
      ...describe('[serve]', Object.fromEntries(own), values),
      ...volumes.flatMap((volume) => describe('[[volume]]', VOLUME_SETTINGS, volume)),
    ];
  },
  replica({ layers }, trustOf) {
    const values = resolveSettings(SECTIONS.replica, layers);
    trustOf(values).checkPeerPort(values.listen);
    return describe('[replica]', SECTIONS.replica, values);
  },
  store({ layers }, trustOf) {
    const values = resolveSettings(SECTIONS.store, layers);
    const trust = trustOf(values);
    trust.nbdTls(values);
    trust.checkPeerPort(values['peer-listen']);
    connectorOf(values.disk, trust.sources, plainLogger);
    return describe('[store]', SECTIONS.store, { ...values, dir: storeFolderOf(values) });
  },
};

export default defineCommand({
  settings: { config: ambient(withDefault(path('FILE'), '/etc/belay/belay.toml', 'The file to check')) },
  positionals: ['config'],
  run({ config }) {
    const file = readConfigFile(config);
    const present = (Object.keys(CHECKS) as Section[]).filter(
      (section) => file.sections[section] || (section === 'serve' && file.volumeTables.length > 0),
    );
    if (present.length === 0)
      refuse(`${config} sets up no daemon. Add [serve], [[volume]], [replica] or [store].`);
    const mistakes = new Set<string>();
    const warnings = new Set(misspeltVariables(process.env));
    const trustOf = (values: DaemonValues): Trust => {
      const trust = new Trust(values);
      for (const { message } of certificateFindings(trust.certificates(), Date.now())) warnings.add(message);
      return trust;
    };
    const lines = present.flatMap((section) => {
      try {
        return CHECKS[section](layersOfSection(file, section), trustOf);
      } catch (error) {
        if (!hasCode(error, 'BAD_SETTING')) throw error;
        mistakes.add(messageOf(error));
        return [];
      }
    });
    if (mistakes.size > 0) refuse([...mistakes].join('\n'));
    for (const warning of warnings) plainLogger.warn(warning);
    console.log([...lines, `The file is valid, for ${counted(present.length, 'daemon')}.`].join('\n'));
  },
});
