#!/usr/bin/env node
import { dispatch } from './dispatch.js';
import type { CommandEntry } from './support/command.js';

// Each is loaded only when it runs, so that short commands start fast and daemons stay small.
// prettier-ignore
const COMMANDS: readonly CommandEntry[] = [
  ['up', 'Run a whole circle on this machine, to try it', () => import('./commands/up.js')],
  ['drill', 'Kill hosts under test, watch a takeover and a failover, and check every byte', () => import('./commands/drill.js')],
  ['serve', 'Cache a source on the local SSD, and export it over NBD', () => import('./commands/serve.js')],
  ['replica', "Keep a copy of other hosts' dirty data, or vote as a witness", () => import('./commands/replica.js')],
  ['store', 'Export a disk with an epoch fence and a witness', () => import('./commands/store.js')],
  ['status', 'Show whether the data is safe', () => import('./commands/status.js')],
  ['drain', 'Write all that is dirty now to the source', () => import('./commands/drain.js')],
  ['set', 'Change settings or the circle while serving', () => import('./commands/set.js')],
  ['reload', 'Apply the configuration and credentials to a running daemon', () => import('./commands/reload.js')],
  ['grow', 'Follow a source that has become larger, while serving', () => import('./commands/grow.js')],
  ['snapshot', 'Hold the source at one instant while a command runs, and let clients write on', () => import('./commands/snapshot.js')],
  ['forget', 'Remove a released volume from its peers and from etcd', () => import('./commands/forget.js')],
  ['verify', 'Compare the cache, the replicas and the source while serving', () => import('./commands/verify.js')],
  ['empty', "Move a fleet's copies off a peer, for maintenance", () => import('./commands/empty.js')],
  ['inspect', 'Show what a cache or replica folder holds, offline', () => import('./commands/inspect.js')],
  ['recover', "Write a folder's dirty data to the source, offline and without a quorum", () => import('./commands/recover.js')],
  ['handover', 'Move a volume, with its dirty data, to a standby or sharer', () => import('./commands/handover.js')],
  ['attach', 'Make a served volume a /dev/nbdN that rides out restarts', () => import('./commands/attach.js')],
  ['detach', 'Flush a /dev/nbdN and remove it', () => import('./commands/detach.js')],
  ['discover', "List an iSCSI portal's targets and disks", () => import('./commands/discover.js')],
  ['config check', 'Check a configuration file', () => import('./commands/config-check.js')],
  ['credentials', 'Generate the secrets and certificates of a circle', () => import('./commands/credentials.js')],
  ['simulate reliability', 'Estimate the mean time to data loss, for 0 to 3 replicas', () => import('./commands/simulate-reliability.js')],
  ['simulate cache', 'Compare read-cache policies and sizes on a trace or a generated workload', () => import('./commands/simulate-cache.js')],
  ['simulate placement', "Measure a fleet's balance, the data that moves, and etcd's load", () => import('./commands/simulate-placement.js')],
  ['completion', 'Print a completion script for bash, zsh or fish', () => import('./commands/completion.js')],
];

// The guard executes the command again, so it comes before a daemon's modules are loaded. runDaemon reports a failure.
if (['serve', 'replica', 'store'].includes(process.argv[2])) {
  const { NbdDevices } = await import('../daemon/attach/devices.js');
  if (new NbdDevices().hasDriver) await (await import('../daemon/attach/io-flusher.js')).becomeIoFlusher();
  (await import('./heap.js')).keepHeapSmall();
}

await dispatch(COMMANDS, process.argv.slice(2));
