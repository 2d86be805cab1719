import { setTimeout as delay } from 'node:timers/promises';
import type { Dice } from '../sim/dice.js';
import type { Member } from './circle.js';

export interface Scene {
  readonly dice: Dice;
  readonly owner: Member;
  readonly members: Member[];
  /** The others must live through the whole run, to show a leak. */
  readonly mortals: Member[];
  say(what: string): void;
}

/** On both sides of the heartbeat timeout. */
const outage = (dice: Dice) => delay(dice.spread(200, 8000));

function restartAfter(signal: NodeJS.Signals) {
  return async ({ dice, mortals, say }: Scene) => {
    const member = dice.pick(mortals);
    say(`${signal} for ${member.name}`);
    await member.kill(signal);
    await outage(dice);
    await member.start();
  };
}

async function pause({ dice, members, say }: Scene) {
  const member = dice.pick(members);
  say(`a pause of ${member.name}`);
  member.signal('SIGSTOP');
  await outage(dice);
  member.signal('SIGCONT');
}

function ask(action: string) {
  return async ({ owner, say }: Scene) => {
    say(`${action} on ${owner.name}`);
    await owner.admin.run(action, {});
  };
}

/** Each is over when it resolves. */
export const FAULTS = [
  ...(['SIGKILL', 'SIGKILL', 'SIGTERM', 'SIGUSR2'] as const).map(restartAfter),
  pause,
  pause,
  ...['handover', 'drain'].map(ask),
];
