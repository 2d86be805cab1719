import type { Action } from '../admin/action.js';
import { certificateFindings } from '../admin/certificates.js';
import { History } from '../admin/history.js';
import type { DaemonStatus } from '../admin/report.js';
import { actionsOf, type Handlers } from '../admin/routes.js';
import { AdminServer } from '../admin/server.js';
import { readFleet } from '../fleet/overview.js';
import type { ReplicaTarget } from '../replica/target.js';
import type { Settings } from '../settings/setting.js';
import { misspeltVariables } from '../settings/variables.js';
import type { VolumeStatus } from '../src/control/status.js';
import { every } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { PeerServer } from '../src/host/transport.js';
import { parseAddress } from '../src/net/address.js';
import { systemClock } from '../src/system/clock.js';
import type { StoreStatus } from '../store/status.js';
import { NbdDevices } from './attach/devices.js';
import { becomeIoFlusher } from './attach/io-flusher.js';
import { FleetMember } from './fleet-member.js';
import { FolderGuard } from './folder-guard.js';
import { forgetAction } from './forgetting.js';
import { systemHost } from './host.js';
import { type Log, openLog } from './logging.js';
import { reloadAction, type ReloadParts } from './reload.js';
import { isMachineLate, operatingError, Retry } from './retry.js';
import { StopRequests } from './stop-requests.js';
import { notifySystemd } from './systemd.js';
import { type DaemonValues, Trust } from './trust.js';

const RENEWAL_PERIOD_MS = 1000;

/** A stop that was asked for while the start waited. It is no failure. */
class StoppedEarly extends Error {}

/** What `serve`, `replica` and `store` share: credentials, the log, the admin port and signals. */
export class Daemon {
  readonly host: Host;
  readonly admin: AdminServer;
  readonly stops: StopRequests;
  readonly fleet: FleetMember | undefined;
  /** What the admin port shows and does. Each role fills in its part. */
  volumes = (): VolumeStatus[] => [];
  formerPeersOf: (name: string) => readonly string[] | undefined = () => undefined;
  target: ReplicaTarget | undefined;
  store: { status(): StoreStatus | undefined } | undefined;
  readonly addresses: { nbd?: string; peer?: string; admin?: string } = {};
  readonly #actions = new Map<string, Action>();
  #ready = false;
  #retry: Retry | undefined;

  constructor(
    role: DaemonStatus['role'],
    private readonly values: DaemonValues,
    readonly trust: Trust,
    readonly log: Log,
    history: History,
  ) {
    const { etcd } = trust;
    const host = systemHost(log, trust.peers);
    this.host = { ...host, name: values['host-name'] ?? host.name };
    this.fleet = etcd && new FleetMember(this.host, etcd, values.zone ?? '', values.advertise);
    this.stops = new StopRequests(values['stop-with-stdin']);
    const own = parseAddress(values.admin);
    this.admin = new AdminServer({
      get token() {
        return trust.adminToken;
      },
      hostNames: [this.host.name, ...('host' in own ? [own.host] : []), ...values['admin-host']],
      actions: this.#actions,
      history,
      readFleet: etcd && (() => readFleet(etcd)),
      status: () => ({
        role,
        host: this.host.name,
        ready: this.#ready,
        addresses: this.addresses,
        volumes: this.volumes(),
        target: this.target?.status(),
        store: this.store?.status(),
        inFleet: etcd && true,
        diskIo: this.host.disk.io?.(),
        certificates: trust.certificates(),
        problem: this.#retry?.cause,
      }),
    });
  }

  /** Prints the line that supervisors wait for, such as `ready nbd=127.0.0.1:10809 admin=127.0.0.1:10811`. */
  announce(): void {
    this.#ready = true;
    const ports = (['nbd', 'peer', 'admin'] as const).filter((port) => this.addresses[port] !== undefined);
    console.log(['ready', ...ports.map((port) => `${port}=${this.addresses[port]}`)].join(' '));
    this.log.info('Ready.');
    notifySystemd(this.log);
  }

  offer(handlers: Handlers): void {
    for (const [route, action] of actionsOf(handlers)) this.#actions.set(route, action);
  }

  /** What every role does, once it has opened its folders. */
  offerChanges<S extends Settings>(parts: ReloadParts<S>): void {
    this.offer({
      reload: reloadAction(this.trust, this.log, parts),
      forget: forgetAction({
        host: this.host,
        etcd: this.trust.etcd,
        target: () => this.target,
        isServed: (name) => this.volumes().some((volume) => volume.name === name),
        formerPeersOf: (name) => this.formerPeersOf(name),
      }),
    });
  }

  async openPeerPort(address: string): Promise<PeerServer> {
    this.trust.checkPeerPort(address);
    const server = await this.host.transport.listen(address);
    this.addresses.peer = server.address;
    return server;
  }

  guardOf(path: string, host = this.host): FolderGuard {
    return new FolderGuard(host, path, this.values['state-dir']);
  }

  /** Repeats a step of the start while it fails for a late mount, a shortage, or what `mayPass`. A signal ends that. */
  async startWithRetries<Started>(
    step: () => Promise<Started>,
    mayPass?: (error: Error) => boolean,
  ): Promise<Started> {
    const retry = (this.#retry = new Retry(this.log));
    void this.stops.first().then(() => retry.cancel());
    try {
      for (;;) {
        try {
          return await step();
        } catch (caught) {
          const error = operatingError(caught);
          if (!(isMachineLate(error) || mayPass?.(error))) throw error;
          if (!(await retry.after(error))) throw new StoppedEarly();
        }
      }
    } finally {
      this.#retry = undefined;
    }
  }

  /** Waits for `stop`. False if another signal came first. */
  stopUnlessSignalled(stop: Promise<unknown>): Promise<boolean> {
    return Promise.race([stop.then(() => true), this.stops.next().then(() => false)]);
  }
}

export async function runDaemon(
  role: DaemonStatus['role'],
  values: DaemonValues,
  run: (daemon: Daemon) => Promise<void>,
): Promise<void> {
  const unguarded = new NbdDevices().hasDriver ? await becomeIoFlusher() : undefined;
  // Whatever belay or LevelDB creates is for this user alone.
  process.umask(0o077);
  const trust = new Trust(values);
  const history = new History(systemClock);
  const log = await openLog(values, history);
  for (const mistake of misspeltVariables(process.env)) log.warn(mistake);
  for (const { message } of certificateFindings(trust.certificates(), systemClock.wallMs()))
    log.warn(message);
  if (unguarded && role === 'serve') {
    log.warn(`A volume that is attached on this host could deadlock when memory runs short. ${unguarded}`);
  }
  const daemon = new Daemon(role, values, trust, log, history);
  daemon.addresses.admin = await daemon.admin.listen(values.admin);
  const renewals = every(systemClock, RENEWAL_PERIOD_MS, () => {
    for (const files of trust.certificateFiles) files.renew(log, systemClock.wallMs());
  });
  await run(daemon)
    .catch((error: unknown) => {
      if (!(error instanceof StoppedEarly)) throw error;
    })
    .finally(() => daemon.fleet?.leave());
  renewals.cancel();
  trust.etcd?.close();
  await daemon.admin.close();
  log.info('Stopped.');
}
