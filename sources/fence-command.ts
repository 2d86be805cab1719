import { spawn } from 'node:child_process';
import { BelayError } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';

const FENCE_TIMEOUT_MS = 60_000;

export interface FenceTarget {
  readonly source: string;
  /** The host name of the last replicator. */
  readonly owner: string;
  readonly volumeId: string;
  readonly epoch: number;
}

/** The operator's way to cut a former owner off from the source. It rejects unless that has worked. */
export type FenceCommand = (target: FenceTarget) => Promise<void>;

/** What peers sent reaches the shell in variables alone. Its output is dropped: it may hold a password. */
function runFence(
  command: string,
  { source: uri, owner, volumeId, epoch }: FenceTarget,
  timeoutMs: number,
): Promise<void> {
  const facts = {
    FENCE_SOURCE: uri,
    FENCE_OWNER: owner,
    FENCE_VOLUME_ID: volumeId,
    FENCE_EPOCH: String(epoch),
  };
  const env = { ...process.env };
  for (const [name, value] of Object.entries(facts)) env[name] = value.replaceAll('\0', '');
  return new Promise((resolve, reject) => {
    const fail = (how: string): void =>
      reject(
        new BelayError('UNREACHABLE', `The fence command ${how}, so ${uri} is left alone until it succeeds.`),
      );
    const child = spawn('/bin/sh', ['-c', command], { env, stdio: 'ignore', detached: true });
    child.on('error', (error) => fail(`could not start (${error.message})`));
    const { pid } = child;
    if (pid === undefined) return;
    const timer = setTimeout(() => {
      fail(`took over ${timeoutMs / 1000} s`);
      process.kill(-pid, 'SIGKILL');
    }, timeoutMs);
    child.on('exit', (code, signal) => {
      clearTimeout(timer);
      if (code === 0) resolve();
      else fail(signal ? `was killed by ${signal}` : `exited ${code}`);
    });
  });
}

/** `--fence-command`, if it was given. */
export function fenceCommandOf(
  command: string | undefined,
  logger: Logger,
  timeoutMs = FENCE_TIMEOUT_MS,
): FenceCommand | undefined {
  if (command === undefined) return undefined;
  return (target) => {
    logger.info(`Running the fence command for ${target.source}.`);
    return runFence(command, target, timeoutMs);
  };
}
