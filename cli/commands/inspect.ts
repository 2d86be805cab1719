import { systemHost } from '../../daemon/host.js';
import { toggle } from '../../settings/kinds.js';
import { withDefault } from '../../settings/setting.js';
import { inspectFolder } from '../../volume/offline/inspect.js';
import { defineCommand } from '../support/command.js';
import { chooseFolder, FOLDER_SETTINGS } from '../support/folder-access.js';
import { renderFolder } from '../terminal/folder.js';
import { plainLogger, printJson } from '../terminal/output.js';

export default defineCommand({
  settings: {
    ...FOLDER_SETTINGS,
    json: withDefault(toggle, false, 'Print JSON'),
  },
  positionals: ['dir'],
  async run(values) {
    const report = await inspectFolder(systemHost(plainLogger), chooseFolder(values).dir);
    if (values.json) printJson(report);
    else console.log(renderFolder(report));
  },
});
