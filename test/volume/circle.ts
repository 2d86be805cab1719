import { Story } from '../support/story.js';

/** A replicator on `a`, with replicas `r1`... and witnesses `w1`... */
export async function circle({ replicas = 1, witnesses = 0, ...settings } = {}) {
  const story = new Story();
  const peers = {};
  for (let n = 1; n <= replicas; n++) peers[`r${n}`] = await story.replica(`r${n}`);
  for (let n = 1; n <= witnesses; n++) peers[`w${n}`] = await story.witness(`w${n}`);
  const named = (letter) =>
    Object.keys(peers)
      .filter((name) => name[0] === letter)
      .map((name) => `${name}:1`);
  const flags = { replicas: named('r'), witnesses: named('w'), ...settings };
  return { story, flags, served: await story.serve('a', flags), ...peers };
}

export const cutOff = (story, name) => story.world.network.partition(story.machine(name));
