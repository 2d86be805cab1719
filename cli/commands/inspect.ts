import { systemHost } from '../../daemon/host.js';
import { existingFolder, toggle } from '../../settings/kinds.js';
import { required, withDefault } from '../../settings/setting.js';
import { inspectFolder } from '../../volume/offline/inspect.js';
import { defineCommand } from '../support/command.js';
import { renderFolder } from '../terminal/folder.js';
import { plainLogger, printJson } from '../terminal/output.js';

export default defineCommand({
  settings: {
    dir: required(existingFolder, 'A cache or replica folder, whose daemon is stopped'),
    json: withDefault(toggle, false, 'Print JSON'),
  },
  positionals: ['dir'],
  async run({ dir, json }) {
    const report = await inspectFolder(systemHost(plainLogger), dir);
    if (json) printJson(report);
    else console.log(renderFolder(report));
  },
});
