import { ReplicaService } from '../../replica/service.js';
import { ShareService } from '../../volume/shared/service.js';
import { Volume } from '../../volume/volume.js';
import { Story } from '../support/story.js';

/** `belay serve --standby`, with its peer port at NAME:1. */
export function host(story, name, { more = {}, share = false, ...settings }) {
  const opener = async (host, source, given, hooks) => {
    const address = `${name}:1`;
    const server = await host.transport.listen(address);
    const service = ReplicaService.on(host, server);
    service.setStandby(given.name, undefined);
    service.offer();
    const sharing = share ? { service: new ShareService(host, server) } : undefined;
    return Volume.open(host, source, given, {
      ...hooks,
      ...more,
      share: sharing,
      standby: { service, address },
    });
  };
  return story.open(name, { opener, standby: true, ...settings });
}

/** Resolves to how long that took. */
export async function untilOwner(story, served) {
  const startMs = story.world.nowMs;
  await story.until(() => served.replicator.isOwner);
  return story.world.nowMs - startMs;
}

export function isStandingBy(story, served) {
  return story.until(() => served.replicator.standby.isInSync && served.replicator.state === 'standby');
}

/** Hosts `a` and `b` with one command, and a witness. */
export async function pair({ replicas = [], witness = 'storage', ...settings } = {}, more = {}) {
  const story = new Story();
  for (const name of replicas) await story.replica(name);
  if (witness) await story.witness(witness);
  const flags = {
    replicas: ['a', 'b', ...replicas].map((name) => `${name}:1`),
    witnesses: witness ? [`${witness}:1`] : [],
    more,
    ...settings,
  };
  return {
    story,
    flags,
    ...(await elect(story, [await host(story, 'a', flags), await host(story, 'b', flags)])),
  };
}

export async function elect(story, hosts) {
  await story.until(() => hosts.some(({ replicator }) => replicator.isOwner));
  const [owner, standby] = hosts[0].replicator.isOwner ? hosts : hosts.toReversed();
  await isStandingBy(story, standby);
  // A try that began before the other host was there lasts a whole timeout.
  await story.wait(3500);
  return { owner, standby };
}
