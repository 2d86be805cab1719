// Every setting of the daemons. A line here makes the flag, the variable, the key in the file and the help.
import { DEFAULT_COPIES, MAX_COPIES } from '../fleet/limits.js';
import { ETCD_ADDRESS } from '../heartbeat/volume-record.js';
import { MAX_VOTERS } from '../heartbeat/volume-record.js';
import { DEFAULT_PORT } from '../nbd/protocol.js';
import { MODES } from '../src/cache/replication.js';
import { REPLICATIONS, VOLUME_DEFAULTS as DEFAULTS } from '../src/control/settings.js';
import { refuse } from '../src/errors.js';
import { GIB, MIB } from '../src/util/units.js';
import { CACHING_SETTINGS, PEERING_SETTINGS, DEFAULT_PEER_ADDRESS } from './caching.js';
import { FLEET_SETTINGS } from './fleet.js';
import {
  address,
  choice,
  count,
  duration,
  type Kind,
  list,
  path,
  rate,
  scalar,
  size,
  text,
  toggle,
} from './kinds.js';
import { ambient, flagOnly, optional, required, type Values, withDefault } from './setting.js';
import { source, sources } from './source-kind.js';

const DEFAULT_NBD_ADDRESS = `127.0.0.1:${DEFAULT_PORT}`;
const MAX_NAME_BYTES = 256;

const volumeName = scalar('NAME', (name) =>
  Buffer.byteLength(name) > MAX_NAME_BYTES || /\p{Cc}/u.test(name)
    ? refuse(`a name holds ${MAX_NAME_BYTES} bytes at most, and no control characters.`)
    : name,
);

export const nbdDevice = scalar('DEVICE', (device) =>
  /^(auto|\/dev\/nbd\d+)$/.test(device) ? device : refuse(`"${device}" is neither /dev/nbdN nor auto.`),
);

const acks = scalar('N|all', (value, folder) =>
  value === 'all' ? undefined : count(1, MAX_VOTERS).parse(value, folder),
);

const member = scalar('ADDR', (value, folder) =>
  value === ETCD_ADDRESS ? value : address.parse(value, folder),
);

const MAX_EXPORTS = 1024;

/** `NAME=DISK` as a flag, and a table of names in a file. */
const exports: Kind<readonly { name: string; uri: string }[]> = {
  placeholder: 'NAME=FILE|URI',
  repeats: true,
  parse(input, folder) {
    const isTable = typeof input === 'object' && input !== null && !Array.isArray(input);
    const split = (item: string): string[] =>
      /^([^=]+)=(.+)$/s.exec(item)?.slice(1) ?? refuse('write each as NAME=DISK, such as db=/dev/vg0/db.');
    const pairs = isTable ? Object.entries(input) : list(text('NAME=DISK')).parse(input, folder).map(split);
    if (pairs.length > MAX_EXPORTS) refuse(`a store exports ${MAX_EXPORTS} disks at most.`);
    return pairs.map(([name, uri]) => ({
      name: volumeName.parse(name, folder),
      uri: source.parse(uri, folder),
    }));
  },
  show: (disks) => disks.map(({ name, uri }) => `${name}=${source.show(uri)}`).join(','),
};

/** What the replicator changes at once. */
// prettier-ignore
export const TUNABLE_SETTINGS = {
  mode: withDefault(choice(...MODES), DEFAULTS.mode, 'When a write is answered, and whether it is kept for reads'),
  replication: withDefault(choice(...REPLICATIONS), DEFAULTS.replication, 'Whether a write waits for the replicas'),
  acks: optional(acks, 'How many replicas a write waits for; unset, all that are in sync'),
  'hot-acks': optional(count(1, MAX_VOTERS), 'How many replicas a write to an often-rewritten block waits for'),
  copies: optional(count(1, MAX_COPIES), `In a fleet: how many replicas to keep; unset, ${DEFAULT_COPIES}`),
  'max-lag': withDefault(size(), DEFAULTS.maxLagBytes, 'How far replicas may trail in async'),
  'on-degraded': withDefault(choice('write-through', 'continue', 'pause'), DEFAULTS.onDegraded, 'What to do with too few replicas in sync'),
  'io-timeout': withDefault(duration(100), DEFAULTS.ioTimeoutMs, 'How long a request waits for a lease or the source'),
  'writeback-delay': withDefault(duration(), DEFAULTS.writebackDelayMs, 'How long data may stay dirty'),
  'writeback-rate': withDefault(rate, DEFAULTS.writebackRate, 'Caps write-back, in bytes a second; 0 sets no cap'),
  'writeback-order': withDefault(choice('flush', 'any'), DEFAULTS.writebackOrder, 'With no replica in sync, flush keeps the source crash-consistent and any is faster'),
};

/** One volume: the keys of a `[[volume]]` table. */
// prettier-ignore
export const VOLUME_SETTINGS = {
  source: optional(sources, 'The disk to cache: nbd://, nbds://, nbd+unix://, iscsi:// or a path; several make one striped disk. Required'),
  cache: optional(path('DIR'), 'A folder on the local SSD. Required'),
  'cache-size': withDefault(size(16 * MIB), DEFAULTS.cacheBytes, 'Room for the write log and the read cache together'),
  'log-size': optional(size(4 * MIB), 'A fixed part of the cache for the write log; unset, it grows to half, or all that the source is too small to use, and reads use what it does not'),
  name: optional(volumeName, 'The volume\'s name in the circle, and its export name; unset, made from the source'),
  replica: withDefault(list(address), [], 'A replica target'),
  witness: withDefault(list(address), [], 'A peer that votes and holds no data'),
  ...TUNABLE_SETTINGS,
  'heartbeat-timeout': withDefault(duration(200), DEFAULTS.heartbeatTimeoutMs, 'The silence after which the circle takes over'),
  'sequential-cutoff': withDefault(size(), DEFAULTS.sequentialCutoffBytes, 'Longer sequential runs bypass the read cache; 0 admits everything'),
  'read-only': withDefault(toggle, false, 'Refuse writes'),
  share: withDefault(toggle, false, 'Serve the volume together with other hosts: own it, or join its owner'),
  standby: withDefault(toggle, false, 'Own the volume, or be a replica of its owner and serve when that is lost'),
  'on-promote': optional(text('COMMAND'), 'A shell command for when this host has come to own the volume: mount, start a unit, take an address'),
  'on-demote': optional(text('COMMAND'), 'A shell command for when this host gives the volume up, or has lost it'),
  'keep-warm': withDefault(toggle, false, 'Trust the read cache after a clean stop'),
  ...CACHING_SETTINGS,
  attach: optional(nbdDevice, 'Attach the volume as /dev/nbdN, or as the first free device with auto'),
  'block-size': withDefault(choice('512', '4096'), '512', 'The sector size of the attached device; keep what the disk was partitioned with'),
  'take-over': flagOnly(withDefault(toggle, false, 'Own the volume although this host has lost it before, or has only a rebooted copy')),
  'discard-dirty': flagOnly(withDefault(toggle, false, 'Start even though dirty data is lost by it')),
};

// prettier-ignore
export const CIRCLE_SETTINGS = {
  'add-replica': optional(list(address), 'A replica target to add'),
  'add-witness': optional(list(member), 'A witness to add; `etcd` joins the fleet'),
  remove: optional(list(member), 'A replica or witness to remove; `etcd` leaves the fleet'),
  force: optional(toggle, 'Remove it without a quorum. Only for a peer that you know is stopped'),
};

const { 'cache-size': cacheSize, 'log-size': logSize } = VOLUME_SETTINGS;
export const LIVE_SETTINGS = { ...TUNABLE_SETTINGS, 'cache-size': cacheSize, 'log-size': logSize };

/** What `belay set` takes. A key that is left out stays as it is, so none has a default. */
export const SET_SETTINGS = {
  ...(Object.fromEntries(
    Object.entries(LIVE_SETTINGS).map(([key, setting]) => [
      key,
      { ...setting, fallback: undefined, summary: setting.summary.replace(/; unset.*/, '') },
    ]),
  ) as typeof LIVE_SETTINGS),
  ...CIRCLE_SETTINGS,
};

// prettier-ignore
export const TLS_SETTINGS = {
  'tls-ca': ambient(optional(path('FILE'), "The certificate of the circle's authority")),
  'tls-cert': ambient(optional(path('FILE'), "This host's certificate")),
  'tls-key': ambient(optional(path('FILE'), "This host's private key")),
};

export function tlsPathsOf(
  values: Values<typeof TLS_SETTINGS>,
): { ca: string; cert: string; key: string } | undefined {
  const { 'tls-ca': ca, 'tls-cert': cert, 'tls-key': key } = values;
  if (ca && cert && key) return { ca, cert, key };
  if (ca || cert || key)
    refuse('Give --tls-ca, --tls-cert and --tls-key together. `belay credentials` makes them.');
}

// prettier-ignore
export const CHAP_SETTINGS = {
  'source-password-file': ambient(optional(path('FILE'), 'The CHAP password for iSCSI sources')),
  'source-target-password-file': ambient(optional(path('FILE'), "The iSCSI target's own password, for mutual CHAP")),
};

/** What it takes to reach sources. */
// prettier-ignore
export const SOURCE_SETTINGS = {
  ...TLS_SETTINGS,
  'psk-file': ambient(optional(path('FILE'), 'Pre-shared keys for NBD over TLS, as user:hex lines')),
  ...CHAP_SETTINGS,
};

/** For every daemon: the keys above the first table of the file. */
// prettier-ignore
export const COMMON_SETTINGS = {
  'secret-file': ambient(optional(path('FILE'), 'The secret that peers share')),
  'admin-token-file': ambient(optional(path('FILE'), 'The token that guards the admin port')),
  'admin-host': withDefault(list(text('NAME')), [], 'A further DNS name that browsers and scrapers use for the admin port'),
  ...SOURCE_SETTINGS,
  ...FLEET_SETTINGS,
  'state-dir': optional(path('DIR'), 'Where each data folder is noted, so that a missing disk is noticed; unset, /var/lib/belay-folders for root'),
  insecure: withDefault(toggle, false, 'Listen beyond loopback without credentials'),
  'log-level': withDefault(choice('debug', 'info', 'warn', 'error'), 'info', 'The least that is logged'),
  'log-format': withDefault(choice('auto', 'text', 'json'), 'auto', 'auto is text on a terminal and JSON elsewhere'),
  'stop-with-stdin': flagOnly(withDefault(toggle, false, 'Stop when standard input closes, and so with the parent process')),
};

const nbdTls = withDefault(
  choice('auto', 'off', 'psk', 'certificate'),
  'auto',
  'What NBD clients must prove; auto is off on loopback, and elsewhere psk if there is a --psk-file',
);

export const CONFIG_SETTING = { config: optional(path('FILE'), 'A TOML file of settings') };

/** How a peer that may run a takeover reaches sources. */
// prettier-ignore
export const TAKEOVER_SETTINGS = {
  'allow-source': withDefault(list(source), [], 'A source, folder or server that takeovers may write to, with its credentials'),
  'fence-command': optional(text('COMMAND'), 'A shell command that cuts the former owner off from the source'),
};

// prettier-ignore
export const SERVE_SETTINGS = {
  ...VOLUME_SETTINGS,
  listen: withDefault(address, DEFAULT_NBD_ADDRESS, 'Where NBD clients connect'),
  'nbd-tls': nbdTls,
  'default-export': optional(volumeName, 'The volume that the empty export name selects; unset, the only one at the start'),
  admin: withDefault(address, '127.0.0.1:10811', 'The admin port: status, metrics and the page'),
  ...PEERING_SETTINGS,
  ...TAKEOVER_SETTINGS,
  ...COMMON_SETTINGS,
};

// prettier-ignore
export const REPLICA_SETTINGS = {
  dir: required(path('DIR'), 'A folder for the copies of dirty data, and the votes'),
  capacity: withDefault(size(), 4 * GIB, 'Room for all volumes together; 0 makes a witness'),
  listen: withDefault(address, DEFAULT_PEER_ADDRESS, 'Where peers connect'),
  admin: withDefault(address, '127.0.0.1:10812', 'The admin port: status, metrics and the page'),
  ...TAKEOVER_SETTINGS,
  ...COMMON_SETTINGS,
};

// prettier-ignore
export const STORE_SETTINGS = {
  disk: optional({ ...source, placeholder: 'FILE|URI' }, 'The file, device or other source to export. Required without --dir'),
  dir: optional(path('DIR'), 'A folder for the fence and the votes; unset, FILE.belay beside a plain file'),
  name: optional(volumeName, 'The export name; the empty name works too'),
  export: withDefault(exports, [], 'A further disk, with a fence of its own; in a file, a table of names'),
  listen: withDefault(address, DEFAULT_NBD_ADDRESS, 'Where NBD clients connect'),
  'nbd-tls': nbdTls,
  'peer-listen': withDefault(address, DEFAULT_PEER_ADDRESS, 'Where peers reach the witness'),
  admin: withDefault(address, '127.0.0.1:10813', 'The admin port: status, metrics and the page'),
  ...COMMON_SETTINGS,
};

export const SECTIONS = { serve: SERVE_SETTINGS, replica: REPLICA_SETTINGS, store: STORE_SETTINGS };
export type Section = keyof typeof SECTIONS;
