import { Cooperation } from '../../../coop/cooperation.js';
import { MIB } from '../../../src/util/units.js';
import { ShareService } from '../../../volume/shared/service.js';
import { Volume } from '../../../volume/volume.js';
import { BLOCK, Story } from '../../support/story.js';

/** A lock covers 8 blocks at least, and up to 512 where nobody else is. */
export const REGION_BLOCKS = 8;

/** Opens a shared volume on port 1. With `peers`, the names of machines, its read cache cooperates with theirs. */
export const sharing = (peers?) => async (host, source, settings, hooks) => {
  const server = await host.transport.listen(`${host.name}:1`);
  const cooperation = peers && new Cooperation(host, server, MIB);
  cooperation?.mesh.setPeers(peers.map((name) => `${name}:1`));
  return Volume.open(host, source, settings, {
    ...hooks,
    share: {
      service: new ShareService(host, server),
      regionBytes: REGION_BLOCKS * BLOCK,
      openCleanReader: cooperation && ((options, coherence) => cooperation.openCoherent(options, coherence)),
    },
  });
};

/** A replica `r1`, a witness `w1`, and a host for each letter. The first owns the volume. */
export async function hosts(names = 'ab', { seed = 1, peers = false, sizeBytes = MIB, ...settings } = {}) {
  const story = new Story({ seed, sizeBytes });
  const [r1, w1] = [await story.replica('r1'), await story.witness('w1')];
  const flags = {
    replicas: ['r1:1'],
    witnesses: ['w1:1'],
    opener: sharing(peers ? [...names] : undefined),
    ...settings,
  };
  const served = {};
  for (const name of names) served[name] = await story.serve(name, flags);
  return { story, flags, r1, w1, ...served };
}

export const roleOf = (served) => served.status().sharing.role;
export const handOver = (served, to) => served.run(() => served.replicator.handOver(to));
export const cutOff = (story, name, ...from) =>
  story.world.network.partition(
    story.machine(name),
    from.length > 0 ? from.map((other) => story.machine(other)) : undefined,
  );
