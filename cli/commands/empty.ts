import { counted } from '../../admin/wording.js';
import { haveHeard, peersNamed, setEvacuating, volumesOn } from '../../fleet/evacuation.js';
import { openEtcd } from '../../settings/etcd.js';
import { ETCD_SETTINGS } from '../../settings/fleet.js';
import { duration, text, toggle } from '../../settings/kinds.js';
import { required, withDefault } from '../../settings/setting.js';
import { BelayError, refuse } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import { systemClock } from '../../src/system/clock.js';
import { printable } from '../../src/util/redact.js';
import { defineCommand } from '../support/command.js';
import { daemonsIn, FILE_SETTINGS, resolveWithFile } from '../support/daemon-file.js';
import { plainLogger } from '../terminal/output.js';

const LOOK_PERIOD_MS = 500;
/** Each look reads every record, so a large fleet is looked at less often. */
const RESTS_PER_LOOK = 4;
const MAX_NAMED_VOLUMES = 10;

export default defineCommand({
  settings: {
    peer: required(text('PEER'), "A peer's address or id, or a host's name for all its peers"),
    undo: withDefault(toggle, false, 'Let it take volumes again'),
    timeout: withDefault(duration(), 600_000, 'How long to wait for its volumes to move'),
    ...FILE_SETTINGS,
    ...ETCD_SETTINGS,
  },
  positionals: ['peer'],
  examples: [
    'belay empty host17 --etcd https://etcd1:2379',
    'belay empty host17 --undo --etcd https://etcd1:2379',
  ],
  async run(values, { layers }) {
    const etcd =
      openEtcd(resolveWithFile(ETCD_SETTINGS, layers, daemonsIn(values).at(0))) ??
      refuse('Name the fleet with --etcd URL. Outside one, use `belay set --remove`.');
    const peers = await peersNamed(etcd, values.peer);
    const names = printable(peers.map(({ address }) => address).join(', '));
    await setEvacuating(etcd, peers, !values.undo);
    if (values.undo) return console.log(`${names} may take volumes again.`);
    const endMs = systemClock.nowMs() + values.timeout;
    for (let told = 0; ;) {
      const startMs = systemClock.nowMs();
      const isClosed = await haveHeard(etcd, peers);
      const left = await volumesOn(etcd, peers);
      if (isClosed && left.length === 0) break;
      if (systemClock.nowMs() >= endMs) {
        const obstacle =
          left.length > 0
            ? `Still on ${names}: ${counted(left.length, 'volume')}, ${left.slice(0, MAX_NAMED_VOLUMES).join(', ')}. Each needs a living replicator, and another peer with room`
            : `The request has yet to reach ${names}`;
        throw new BelayError('TIMEOUT', `${obstacle}. The emptying goes on; --undo calls it off.`);
      }
      if (left.length !== told) plainLogger.info(`${counted((told = left.length), 'volume')} to move.`);
      await sleep(systemClock, Math.max(LOOK_PERIOD_MS, RESTS_PER_LOOK * (systemClock.nowMs() - startMs)));
    }
    console.log(`No volume counts on ${names}. It takes none until \`belay empty --undo\`.`);
  },
});
