import { POLICY_NAMES } from '../../coop/policies.js';
import { BASIC_WORKLOADS } from '../../models/cache/basic-workloads.js';
import { blast, smallFiles, stripes } from '../../models/cache/paper-workloads.js';
import { REPORTS } from '../../models/cache/report.js';
import { checkTrial, simulate } from '../../models/cache/simulation.js';
import { readTrace } from '../../models/cache/trace.js';
import { dealt, striped, type Workload } from '../../models/cache/workload.js';
import { choice, count, list, path, size, toggle } from '../../settings/kinds.js';
import { optional, withDefault } from '../../settings/setting.js';
import { checkStripeSize } from '../../sources/striped.js';
import { refuse } from '../../src/errors.js';
import { CHUNK_BYTES } from '../../src/util/chunks.js';
import { defineCommand } from '../support/command.js';

const SPREADABLE = Object.keys(BASIC_WORKLOADS);
const WORKLOADS = { ...BASIC_WORKLOADS, blast, stripes, 'small-files': smallFiles };
const WORKLOAD_NAMES = Object.keys(WORKLOADS) as (keyof typeof WORKLOADS)[];

function spread(workload: Workload, hosts: number, stripeBytes: number | undefined): Workload {
  if (stripeBytes === undefined) return hosts === 1 ? workload : dealt(workload, hosts);
  if (hosts === 1) refuse('--stripe-size needs --hosts, with 2 or more.');
  checkStripeSize(stripeBytes);
  return striped(workload, hosts, stripeBytes);
}

export default defineCommand({
  // prettier-ignore
  settings: {
    trace: optional(path('FILE'), "An iolog of fio, the output of blkparse, or a CSV file; it may be gzipped"),
    workload: optional(choice(...WORKLOAD_NAMES), 'A generated workload, in place of a trace; unset, mix'),
    policy: withDefault(list(choice(...POLICY_NAMES, 'c2p-alone')), [], 'A policy to compare; unset, those that suit the workload'),
    size: withDefault(list(size(CHUNK_BYTES)), [], "A size of each host's read cache; unset, a few that suit the workload"),
    hosts: withDefault(count(1, 1000), 1, 'Deal the requests to so many hosts, which share chunks'),
    'stripe-size': optional(size(), 'Stripe the disk over the hosts instead'),
    dedup: withDefault(toggle, false, 'Store equal content once'),
    'sequential-cutoff': withDefault(size(), 0, 'Longer sequential runs bypass the cache; 0 admits everything'),
    seed: withDefault(count(0, 2 ** 31), 1, 'The same seed gives the same figures'),
    format: withDefault(choice('table', 'json', 'chart'), 'table', 'How to print the results'),
  },
  positionals: ['trace'],
  examples: [
    'belay simulate cache db.iolog --size 1G --size 4G --format chart',
    'belay simulate cache --workload zipf --hosts 8',
  ],
  async run(values) {
    const { trace, workload: name = 'mix', hosts, seed, dedup } = values;
    if (trace && values.workload) refuse('Give a trace or --workload, not both.');
    if (!SPREADABLE.includes(name) && (hosts > 1 || values['stripe-size'] !== undefined)) {
      refuse(
        `${name} has its own hosts. --hosts and --stripe-size are for traces and ${SPREADABLE.join(', ')}.`,
      );
    }
    const workload = spread(
      trace ? await readTrace(trace) : WORKLOADS[name](seed),
      hosts,
      values['stripe-size'],
    );
    const policies = values.policy.length > 0 ? values.policy : workload.suggested.policies;
    const sizes = values.size.length > 0 ? values.size : workload.suggested.sizes;
    const sequentialCutoffBytes = values['sequential-cutoff'];
    const trials = sizes.flatMap((sizeBytes) =>
      policies.map((policy) => ({ policy, sizeBytes, dedup, sequentialCutoffBytes, seed })),
    );
    for (const trial of trials) checkTrial(workload, trial);
    const results = trials.map((trial, at) => {
      if (process.stderr.isTTY) process.stderr.write(`Run ${at + 1} of ${trials.length}\r`);
      return simulate(workload, trial);
    });
    console.log(REPORTS[values.format](results));
  },
});
