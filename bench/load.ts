import { formatBytes, KIB, MIB } from '../src/util/units.js';
import { Client, type Shape } from './client.js';
import type { Sample } from './group.js';
import type { Server } from './rig.js';

/** Beyond this share of a core, a run measures the client. */
const MAX_CLIENT_SHARE = 0.9;
/** A shorter run is mostly the client's own start. */
const MIN_JUDGED_SECONDS = 0.5;

export interface Load extends Shape {
  readonly isSequential?: boolean;
  /** After so much, the queue is emptied and a flush is waited for. */
  readonly flushEveryBytes?: number;
}

/** Where the requests go, and when they end: after a time, after so much, or else after one pass. */
export interface Extent {
  readonly spanBytes: number;
  readonly startBytes?: number;
  readonly seconds?: number;
  readonly totalBytes?: number;
}

export const reads = (requestBytes: number, depth: number): Load => ({ writes: false, requestBytes, depth });
export const writes = (requestBytes: number, depth: number): Load => ({ writes: true, requestBytes, depth });
export const sequential = (load: Load): Load => ({ ...load, isSequential: true });
export const FLUSHED_WRITES: Load = { ...writes(4 * KIB, 1), flushEveryBytes: 4 * KIB };

export function nameOf({ writes, requestBytes, depth, isSequential, flushEveryBytes }: Load): string {
  const words = [
    `${formatBytes(requestBytes)} ${isSequential ? 'sequential ' : ''}${writes ? 'writes' : 'reads'}`,
  ];
  if (flushEveryBytes === requestBytes) return `${words[0]}, each flushed`;
  words.push(`depth ${depth}`);
  if (flushEveryBytes) words.push(`flushed every ${formatBytes(flushEveryBytes)}`);
  return words.join(', ');
}

/** One run, whose rate is requests a second. What it leaves for the server to do later is left undone. */
export async function runLoad(server: Server, load: Load, extent: Extent): Promise<Sample> {
  const { requestBytes, flushEveryBytes = Infinity } = load;
  const { spanBytes, startBytes = 0, seconds, totalBytes = seconds ? Infinity : spanBytes } = extent;
  const places = Math.floor(spanBytes / requestBytes);
  const serverSeconds = (): number => server.daemons.reduce((sum, daemon) => sum + daemon.cpuSeconds(), 0);
  const client = new Client(server.uri, load);
  let [sent, flushAt, isLate] = [0, 0, false];
  const isOver = (): boolean => isLate || sent * requestBytes >= totalBytes;
  const nextOffset = (): number | undefined => {
    if (isOver() || sent * requestBytes >= flushAt) return undefined;
    const place = load.isSequential ? sent % places : Math.floor(Math.random() * places);
    sent++;
    return startBytes + place * requestBytes;
  };
  const serverBefore = serverSeconds();
  const [clientBefore, startMs] = [process.cpuUsage(), performance.now()];
  if (seconds) setTimeout(() => (isLate = true), seconds * 1000).unref();
  while (!isOver()) {
    flushAt += flushEveryBytes;
    await client.send(nextOffset);
    if (load.flushEveryBytes) await client.flush();
  }
  const tookSeconds = (performance.now() - startMs) / 1000;
  const { user, system } = process.cpuUsage(clientBefore);
  const clientShare = (user + system) / 1e6 / tookSeconds;
  const cpuUs = ((serverSeconds() - serverBefore) * 1e6) / client.answered;
  await client.close();
  if (clientShare > MAX_CLIENT_SHARE && tookSeconds >= MIN_JUDGED_SECONDS)
    console.warn(`The client filled its core, so ${server.name} may be faster at ${nameOf(load)}.`);
  const { answered, latencyUs } = client;
  const [p50Us, p99Us] = [50, 99].map((percent) => latencyUs.percentile(percent));
  return { rate: answered / tookSeconds, p50Us, p99Us, maxUs: latencyUs.max, cpuUs, clientShare };
}

/** The same, and then the server finishes its background work, which would slow a rival's turn. */
export async function runSettled(server: Server, load: Load, extent: Extent): Promise<Sample> {
  const sample = await runLoad(server, load, extent);
  if (load.writes) await server.settle?.();
  return sample;
}

/** Writes the first bytes of a disk, and flushes them. */
export async function fill(server: Server, spanBytes: number): Promise<void> {
  await runLoad(server, { ...sequential(writes(MIB, 4)), flushEveryBytes: spanBytes }, { spanBytes });
}

/** Writes the first bytes of a disk, and then reads them, so that every cache holds them. */
export async function warm(server: Server, spanBytes: number): Promise<void> {
  for (const load of [writes(MIB, 4), reads(MIB, 4)])
    await runSettled(server, sequential(load), { spanBytes });
}

export async function readFirstBlock(server: Server): Promise<void> {
  await runLoad(server, reads(4 * KIB, 1), { spanBytes: 4 * KIB });
}

/** Gives a server, and the client, the time to compile their code. */
export async function rehearse(server: Server, loads: readonly Load[], seconds: number): Promise<void> {
  for (const load of loads) await runLoad(server, load, { spanBytes: 4 * MIB, seconds });
  await server.settle?.();
}
