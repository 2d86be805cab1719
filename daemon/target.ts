import type { TargetSettings } from '../src/control/settings.js';
import { BelayError } from '../src/errors.js';
import type { PeerServer } from '../src/host/transport.js';
import { openReplicaTarget, type TakeoverHooks } from '../volume/replica-successor.js';
import type { Daemon } from './daemon.js';

/** Puts a replica target or witness on the peer port. Resolves to the function that stops both. */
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
