import { basename } from 'node:path';
import { generateCredentials } from '../../peer/credentials.js';
import { list, path, text } from '../../settings/kinds.js';
import { required, withDefault } from '../../settings/setting.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    dir: required(path('DIR'), 'The folder to fill; nothing in it is overwritten'),
    host: withDefault(
      list(text('NAMES')),
      [],
      'A host that gets a certificate: its names and addresses, with commas between',
    ),
  },
  positionals: ['dir'],
  examples: ['belay credentials keys --host db1,192.0.2.11 --host peer1,192.0.2.12'],
  async run({ dir, host }) {
    const files = await generateCredentials(dir, host);
    const width = Math.max(...files.map((file) => basename(file.path).length));
    console.log(`In ${dir}:`);
    for (const file of files) {
      console.log(
        `  ${file.created ? 'made' : 'kept'}  ${basename(file.path).padEnd(width)}  ${file.purpose}`,
      );
    }
    console.log('Give each host what it needs. Keep ca-key.pem off them all: it only serves to add hosts.');
  },
});
