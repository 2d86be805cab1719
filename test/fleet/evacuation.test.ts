import { expect, test } from 'vitest';
import { peersNamed, volumesOn } from '../../fleet/evacuation.js';
import { FleetStory } from './story.js';

test('a peer is not empty while it holds one of two copies', async () => {
  const story = await FleetStory.withPeers(['p', 'q']);
  await story.serve('a', { copies: 2 });
  const names = await story.offline('desk', async (process) => {
    const etcd = story.etcd.clientOf(process);
    return volumesOn(etcd, await peersNamed(etcd, 'p'));
  });
  expect(names).toEqual(['volume']);
});
