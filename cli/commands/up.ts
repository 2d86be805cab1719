import { existsSync, mkdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { StopRequests } from '../../daemon/stop-requests.js';
import { DEFAULT_PORT } from '../../nbd/protocol.js';
import { count, path, size } from '../../settings/kinds.js';
import { SOURCE_SETTINGS, TUNABLE_SETTINGS, VOLUME_SETTINGS } from '../../settings/schema.js';
import { optional, variableOf, withDefault } from '../../settings/setting.js';
import { source } from '../../settings/source-kind.js';
import { defaultVolumeName, withoutCredentials } from '../../sources/locate.js';
import { BelayError, messageOf } from '../../src/errors.js';
import { GIB, MIB } from '../../src/util/units.js';
import type { Ports } from '../local/child.js';
import { createSparseFile, LocalCircle, PORT_COUNT, type Role } from '../local/circle.js';
import { defineCommand } from '../support/command.js';
import { emphasise, factLines } from '../terminal/output.js';

const { attach, 'block-size': blockSize, 'heartbeat-timeout': heartbeatTimeout } = VOLUME_SETTINGS;
// Only a fleet has copies.
const tunables = Object.fromEntries(Object.entries(TUNABLE_SETTINGS).filter(([key]) => key !== 'copies'));
const PASSED_ON = {
  ...tunables,
  'heartbeat-timeout': heartbeatTimeout,
  attach,
  'block-size': blockSize,
};

function welcome(
  disk: string,
  { serve, replica }: Record<Role, Ports>,
  port: number,
  isDemo: boolean,
): string {
  const uri = `nbd://${serve.nbd}`;
  const here = process.env.npm_lifecycle_event === 'start' ? 'npx belay' : 'belay';
  return [
    `ready ${uri}`,
    '',
    ...factLines([
      ['Source', withoutCredentials(disk)],
      ['Live page', `http://${serve.admin}`],
      ['Replica', `http://${replica.admin}`],
    ]),
    '',
    emphasise('Try, in another terminal:'),
    // Only a write shows dirty data, but it would destroy what is on the user's own disk.
    isDemo ? `  qemu-io -f raw -c 'write 0 1M' ${uri}` : `  qemu-img bench -f raw ${uri}`,
    `  ${here} status${port === DEFAULT_PORT ? '' : ` --admin ${serve.admin}`}`,
    '',
    'Ctrl-C drains the cache and stops everything.',
  ].join('\n');
}

export default defineCommand({
  settings: {
    source: optional(source, 'The disk to cache; unset, a file in the folder'),
    dir: withDefault(path('DIR'), '.belay', 'A folder for the cache, the replica and the store'),
    size: withDefault(size(MIB), GIB, 'The size of that file, when it is made'),
    'cache-size': { ...VOLUME_SETTINGS['cache-size'], fallback: 256 * MIB },
    port: withDefault(
      count(1, 65536 - PORT_COUNT),
      DEFAULT_PORT,
      `The NBD port, and the first of ${PORT_COUNT} on 127.0.0.1`,
    ),
    ...PASSED_ON,
    ...SOURCE_SETTINGS,
  },
  examples: ['belay up', 'belay up --source nbd://san/db'],
  async run(values, { layers: [flags] }) {
    const name = values.source === undefined ? 'demo' : defaultVolumeName(values.source);
    // A folder for each disk: the replicator sees only the store's address, which is the same for all.
    const folder = resolve(values.dir, name);
    const disk = values.source ?? join(folder, 'disk.img');
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    if (values.source === undefined && !existsSync(disk)) createSparseFile(disk, values.size);

    const given = Object.keys(PASSED_ON).filter((key) => flags.values[key] !== undefined);
    const credentials = Object.entries(values).filter(
      ([key, value]) => key in SOURCE_SETTINGS && value !== undefined,
    );
    const circle = new LocalCircle({
      folder,
      disk,
      cacheBytes: values['cache-size'],
      port: values.port,
      serveFlags: [`--name=${name}`, ...given.map((key) => `--${key}=${String(flags.values[key])}`)],
      storeVariables: Object.fromEntries(credentials.map(([key, value]) => [variableOf(key), String(value)])),
      onLog: (role, line) => console.error(`${role.padEnd(8)}${line}`),
    });
    const stops = new StopRequests();
    try {
      const ports = await Promise.race([circle.start(), stops.first()]);
      if (ports) console.log(welcome(disk, ports, values.port, values.source === undefined));
    } catch (error) {
      await circle.stop();
      if (!(error instanceof BelayError) || !error.message.includes(' is in use.')) throw error;
      throw new BelayError(
        'ADDRESS_IN_USE',
        `${messageOf(error)}\n--port moves all ${PORT_COUNT} ports of \`belay up\`.`,
      );
    }

    // The others stay up when one dies, so that killing the replicator shows a takeover.
    let stopping = false;
    for (const [role, child] of circle.children) {
      void child.exited.then(
        () => stopping || console.error(`belay: \`belay ${role}\` has exited. Ctrl-C stops the rest.`),
      );
    }
    await stops.first();
    stopping = true;
    void (async () => {
      for (;;) void (await stops.next(), circle.children.get('serve')?.signal('SIGTERM'));
    })();
    return (await circle.stop()) ? 0 : 1;
  },
});
