import { withProgress } from '../../admin/progress.js';
import { systemHost } from '../../daemon/host.js';
import { openEtcd } from '../../settings/etcd.js';
import { ETCD_SETTINGS } from '../../settings/fleet.js';
import { scalar, text, toggle } from '../../settings/kinds.js';
import { COMMON_SETTINGS, SOURCE_SETTINGS } from '../../settings/schema.js';
import { readSecretFile } from '../../settings/secret-file.js';
import { flagOnly, optional, withDefault } from '../../settings/setting.js';
import { readSourceCredentials } from '../../settings/source-credentials.js';
import { source } from '../../settings/source-kind.js';
import { withCredentialsOf } from '../../sources/allow.js';
import { connectorOf } from '../../sources/connect.js';
import { isStriped, withStripes } from '../../sources/striped.js';
import { refuse } from '../../src/errors.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import { discardSetAside } from '../../volume/offline/discard.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { defineCommand } from '../support/command.js';
import { resolveWithFile } from '../support/daemon-file.js';
import { chooseFolder, FOLDER_SETTINGS } from '../support/folder-access.js';
import { plainLogger } from '../terminal/output.js';

/** A striped disk is named as status and refusals show it. */
const anySource = scalar('URI', (uri, folder) => (isStriped(uri) ? uri : source.parse(uri, folder)));

const CREDENTIAL_SETTINGS = {
  'secret-file': COMMON_SETTINGS['secret-file'],
  ...SOURCE_SETTINGS,
  ...ETCD_SETTINGS,
};

export default defineCommand({
  settings: {
    ...FOLDER_SETTINGS,
    name: optional(text('NAME'), "A volume's name or a log's id, if the folder has several"),
    source: optional(anySource, 'The disk to write to, in place of the stored one'),
    'dry-run': withDefault(toggle, false, 'Say what would be written and risked, and write nothing'),
    force: withDefault(toggle, false, 'Accept the risks that the dry run names'),
    'discard-dirty': flagOnly(
      withDefault(toggle, false, 'Write nothing, and delete the logs that were set aside'),
    ),
    ...CREDENTIAL_SETTINGS,
  },
  positionals: ['dir'],
  examples: [
    'belay recover /var/lib/belay/replica --dry-run',
    'belay recover --config /etc/belay/belay.toml',
  ],
  async run(values, { layers }) {
    const { name, force, 'dry-run': dryRun } = values;
    const { dir, daemon, sources } = chooseFolder(values);
    const access = resolveWithFile(CREDENTIAL_SETTINGS, layers, daemon);
    const { 'secret-file': secretPath } = access;
    const credentials = readSourceCredentials(access);
    const host = systemHost(plainLogger, {
      secret: secretPath && readSecretFile(secretPath, 'secret'),
      tls: credentials.certificates,
    });
    if (values['discard-dirty']) {
      if (force || values.source !== undefined)
        refuse('--discard-dirty writes nothing, so it takes no --force or --source.');
      for (const { id, dirtyBytes } of await discardSetAside(host, dir, { name, dryRun }))
        console.log(
          `${dryRun ? 'Would delete' : 'Deleted'} log ${id}, with ${formatBytes(dirtyBytes)} of dirty data.`,
        );
      return 0;
    }
    const resolveSource = withStripes((uri) =>
      connectorOf(
        (uri !== values.source && withCredentialsOf(uri, sources)) || uri,
        credentials,
        plainLogger,
      ),
    );
    const { log, source, risks, warnings, lostBytes, mayBeReplayed } = await withProgress(
      'Recovering',
      (onProgress) =>
        recoverFolder(host, dir, {
          resolveSource,
          source: values.source,
          etcd: openEtcd(access),
          name,
          dryRun,
          force,
          onProgress,
        }),
    );
    const refused = dryRun && risks.length > 0 && !force;
    const lines = [
      ...warnings.map((warning) => `Warning: ${warning}`),
      ...risks.map((risk) => `Risk: ${risk}`),
      `${dryRun ? 'Would write' : 'Wrote'} ${formatBytes(Math.max(0, log.dirtyBytes - lostBytes))} to ${source}${refused ? ', but only with --force' : ''}.`,
    ];
    for (const line of lines) console.log(printable(line));
    return refused || lostBytes > 0 || mayBeReplayed ? 1 : 0;
  },
});
