import { LOCAL_POLICIES } from '../src/read-cache/policy/local-policies.js';
import type { MakePolicy } from '../src/read-cache/policy/policy.js';
import { PeerLru, TICOLI_RULES } from './ticoli/peer-lru.js';

export type PolicyName = keyof typeof LOCAL_POLICIES | keyof typeof TICOLI_RULES | 'c2p';

export const POLICY_NAMES = [
  ...Object.keys(LOCAL_POLICIES),
  ...Object.keys(TICOLI_RULES),
  'c2p',
] as PolicyName[];

/** Whether the policy is about chunks that hosts share. */
export function isTicoli(name: PolicyName): name is keyof typeof TICOLI_RULES {
  return name in TICOLI_RULES;
}

export function forwards(name: PolicyName): boolean {
  return isTicoli(name) && 'forwardsTo' in TICOLI_RULES[name];
}

/** c2p needs to know its stripes too, so its node makes it. */
export function policyMaker(name: Exclude<PolicyName, 'c2p'>): MakePolicy {
  return isTicoli(name) ? (slots) => new PeerLru(slots, TICOLI_RULES[name]) : LOCAL_POLICIES[name];
}
