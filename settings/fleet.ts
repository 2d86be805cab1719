// The settings of a fleet on etcd.
import { refuse } from '../src/errors.js';
import { address, list, path, scalar, text } from './kinds.js';
import { ambient, optional, withDefault } from './setting.js';

const etcdUrl = scalar('URL', (value) => {
  const url = URL.canParse(value) ? new URL(value) : undefined;
  // The value is not repeated: it may hold a password.
  if (url?.username || url?.password)
    refuse('a URL is no place for a password. Use --etcd-user and --etcd-password-file.');
  if (!url || !/^https?:$/.test(url.protocol) || url.href !== `${url.origin}/`)
    refuse("write a member's client URL, such as https://etcd1:2379, with no path.");
  return url.origin;
});

const word = scalar('NAME', (value) =>
  /^[\w.-]{1,253}$/.test(value)
    ? value
    : refuse(`"${value}" is not a name of letters, digits, ".", "_" and "-".`),
);

/** For whatever reaches etcd. */
// prettier-ignore
export const ETCD_SETTINGS = {
  etcd: ambient(withDefault(list(etcdUrl), [], "A member of the fleet's etcd")),
  'etcd-prefix': ambient(withDefault(word, 'belay', "What the fleet's keys start with, before a slash")),
  'etcd-ca': ambient(optional(path('FILE'), "The certificate of etcd's authority; unset, the system's are trusted")),
  'etcd-cert': ambient(optional(path('FILE'), 'A client certificate for etcd')),
  'etcd-key': ambient(optional(path('FILE'), 'Its private key')),
  'etcd-user': ambient(optional(text('NAME'), "A user of etcd's authentication")),
  'etcd-password-file': ambient(optional(path('FILE'), "That user's password")),
};

/** For the daemons. */
// prettier-ignore
export const FLEET_SETTINGS = {
  ...ETCD_SETTINGS,
  zone: optional(word, 'In a fleet: the rack or site that this host fails with'),
  'host-name': optional(word, "The machine's name, which keeps a volume's copies apart; unset, the system's"),
  advertise: optional(address, 'In a fleet or with --share: the address that others dial for the peer port; unset, the one it listens on'),
};
