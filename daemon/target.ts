import type { TargetSettings } from '../src/control/settings.js';
import { BelayError } from '../src/errors.js';
import type { PeerServer } from '../src/host/transport.js';
import { openReplicaTarget, type TakeoverHooks } from '../volume/replica-successor.js';
import type { Daemon } from './daemon.js';

/** Opens the peer port with a replica target or witness on it. Resolves to the function that stops both. */
export async function startTarget(
  daemon: Daemon,
  address: string,
  settings: TargetSettings,
  hooks: TakeoverHooks,
): Promise<() => Promise<void>> {
  daemon.trust.checkPeerPort(address);
  const server = await daemon.host.transport.listen(address);
  daemon.addresses.peer = server.address;
  return runTarget(daemon, server, settings, hooks);
}

/** The same, on a peer port that is open already. */
export async function runTarget(
  daemon: Daemon,
  server: PeerServer,
  settings: TargetSettings,
  hooks: TakeoverHooks,
): Promise<() => Promise<void>> {
  const { fleet } = daemon;
  const guard = daemon.guardOf(settings.path);
  const target = await daemon.startWithRetries(() => {
    guard.admitPeerFolder();
    return openReplicaTarget(daemon.host, server, settings, Object.assign(hooks, { etcd: fleet?.etcd }));
  });
  daemon.target = target;
  if (settings.capacityBytes > 0) await fleet?.offerTarget(target, server.address);
  return async () => {
    await fleet?.withdrawTarget();
    const polite = await daemon.stopUnlessSignalled(target.stop());
    if (!polite) await target.destroy();
    await server.close();
    if (!polite)
      throw new BelayError(
        'CLOSED',
        'Stopped without leaving its circles. Its circles will treat it as lost.',
      );
  };
}
