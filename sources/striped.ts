import { createHash } from 'node:crypto';
import type { DeviceInfo, WriteOptions, ZeroOptions } from '../src/block-device.js';
import { BelayError, refuse, toError } from '../src/errors.js';
import {
  type Fence,
  FENCES,
  type ResolveSource,
  type SessionOptions,
  type SourceConnector,
  type SourceFacts,
  type SourceSession,
} from '../src/source/connector.js';
import { allFinished } from '../src/util/in-parallel.js';
import { formatBytes, KIB, MIB } from '../src/util/units.js';

const SCHEME = 'stripe:';
const MIN_STRIPE_BYTES = 64 * KIB;
const MAX_STRIPE_BYTES = 64 * MIB;
const MAX_MEMBERS = 64;

export function checkStripeSize(stripeBytes: number): void {
  if (stripeBytes <= MAX_STRIPE_BYTES && stripeBytes > 0 && stripeBytes % MIN_STRIPE_BYTES === 0) return;
  refuse(
    `A stripe size is a multiple of ${formatBytes(MIN_STRIPE_BYTES)}, up to ${formatBytes(MAX_STRIPE_BYTES)}. Try 1M.`,
  );
}

/** RAID 0: `stripeBytes` go to each member in turn. The URI holds the whole layout, for a takeover. */
export function stripedConnector(members: readonly SourceConnector[], stripeBytes: number): SourceConnector {
  checkStripeSize(stripeBytes);
  const uris = members.map(({ uri }) => uri);
  if (uris.length < 2 || uris.length > MAX_MEMBERS || new Set(uris).size < uris.length)
    refuse(`A striped source takes 2 to ${MAX_MEMBERS} sources, all different.`);
  // Escaped no more than it must be, since people read it in status.
  const escaped = uris.map((uri) => uri.replace(/[%;,]/g, encodeURIComponent));
  return {
    uri: `${SCHEME}${[stripeBytes, ...escaped].join(';')}`,
    open: (options) => openStriped(members, stripeBytes, options ?? {}),
  };
}

export const isStriped = (uri: string): boolean => uri.startsWith(SCHEME);

/** Adds striped URIs to `resolve`, which still judges every member. */
export function withStripes(resolve: ResolveSource): ResolveSource {
  return (uri) => {
    if (!isStriped(uri)) return resolve(uri);
    const [size, ...members] = uri.slice(SCHEME.length).split(';');
    const connectors = members.map((member) => resolve(member.replace(/%(25|3B|2C)/gi, decodeURIComponent)));
    return stripedConnector(connectors, Number(size));
  };
}

async function openStriped(
  members: readonly SourceConnector[],
  stripeBytes: number,
  { claim, check, maySend, maxSilenceMs, isProbe }: SessionOptions,
): Promise<SourceSession> {
  // The whole disk must pass the check before any member is claimed, so a claim takes a second round.
  const unclaimed = await openAll(members, () => ({
    maySend,
    maxSilenceMs,
    isProbe: isProbe || claim !== undefined,
  }));
  const seen = unclaimed.map(({ facts }) => facts);
  try {
    const facts = combine(seen, stripeBytes);
    check?.(facts);
    if (!claim) return new StripedSession(unclaimed, stripeBytes, facts);
    await allFinished(unclaimed.map((session) => session.close()));
    const sameAs = (member: number) => (now: SourceFacts) => {
      if (now.identity === seen[member].identity && now.sizeBytes === seen[member].sizeBytes) return;
      throw new BelayError('UNREACHABLE', `${members[member].uri} changed while it was being opened.`);
    };
    const claimed = await openAll(members, (member) => ({
      claim,
      maySend,
      maxSilenceMs,
      check: sameAs(member),
    }));
    return new StripedSession(claimed, stripeBytes, facts);
  } catch (error) {
    for (const session of unclaimed) session.destroy(toError(error));
    throw error;
  }
}

async function openAll(
  members: readonly SourceConnector[],
  optionsFor: (member: number) => SessionOptions,
): Promise<SourceSession[]> {
  const sessions: SourceSession[] = [];
  try {
    await allFinished(members.map(async (each, at) => void (sessions[at] = await each.open(optionsFor(at)))));
    return sessions;
  } catch (error) {
    sessions.forEach((session) => session.destroy(toError(error)));
    throw error;
  }
}

function combine(members: readonly SourceFacts[], stripeBytes: number): SourceFacts {
  const stripes = Math.floor(Math.min(...members.map(({ sizeBytes }) => sizeBytes)) / stripeBytes);
  if (stripes === 0)
    refuse(`A source is smaller than ${formatBytes(stripeBytes)}. Choose a smaller stripe size.`);
  const identities = members.flatMap(({ identity }) => identity ?? []);
  if (new Set(identities).size < identities.length)
    refuse('Two of the striped sources are the same disk. Name each disk once.');
  const digest = createHash('sha256')
    .update(JSON.stringify([stripeBytes, identities]))
    .digest('hex');
  return {
    sizeBytes: stripes * stripeBytes * members.length,
    identity: identities.length === members.length ? `${SCHEME}${digest.slice(0, 32)}` : undefined,
    witness: members.find(({ witness }) => witness !== undefined)?.witness,
  };
}

/** It lasts as long as all of its members' sessions do. */
class StripedSession implements SourceSession {
  readonly info: DeviceInfo;
  readonly fence: Fence;
  readonly warnings: readonly string[];
  readonly ended: Promise<Error>;
  private isClosing = false;

  constructor(
    private readonly members: readonly SourceSession[],
    private readonly stripeBytes: number,
    readonly facts: SourceFacts,
  ) {
    this.info = {
      sizeBytes: facts.sizeBytes,
      readOnly: members.some(({ info }) => info.readOnly),
      canPunch: members.every(({ info }) => info.canPunch),
    };
    // The weakest member's.
    this.fence = FENCES[Math.max(...members.map(({ fence }) => FENCES.indexOf(fence)))];
    this.warnings = members.flatMap(({ warnings = [] }) => warnings);
    this.ended = Promise.race(members.map(({ ended }) => ended));
    void this.ended.then((reason) => this.isClosing || this.destroy(reason));
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.inSegments(offset, target, (member, at, part) => member.read(at, part));
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.inSegments(offset, data, (member, at, part) => member.write(at, part, options));
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.inMembers(offset, lengthBytes, (member, at, length) => member.zero(at, length, options));
  }

  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    return this.inMembers(offset, lengthBytes, (member, at, length) => member.trim(at, length, options));
  }

  flush(): Promise<void> {
    return allFinished(this.members.map((member) => member.flush()));
  }

  release(): Promise<void> {
    return allFinished(this.members.map((member) => member.release()));
  }

  close(): Promise<void> {
    this.isClosing = true;
    return allFinished(this.members.map((member) => member.close()));
  }

  destroy(reason: Error): void {
    for (const member of this.members) member.destroy(reason);
  }

  /** How many of the bytes before `offset` lie on the member: the offset there of its next byte. */
  private offsetOn(member: number, offset: number): number {
    const { stripeBytes } = this;
    const rowBytes = stripeBytes * this.members.length;
    const inRow = Math.min(stripeBytes, Math.max(0, (offset % rowBytes) - member * stripeBytes));
    return Math.floor(offset / rowBytes) * stripeBytes + inRow;
  }

  private inSegments(
    offset: number,
    data: Buffer,
    run: (member: SourceSession, offset: number, part: Buffer) => Promise<void>,
  ): Promise<void> {
    const requests = [];
    for (let at = offset, stop; at < offset + data.length; at = stop) {
      const segment = Math.floor(at / this.stripeBytes);
      const member = segment % this.members.length;
      stop = Math.min(offset + data.length, (segment + 1) * this.stripeBytes);
      requests.push(
        run(this.members[member], this.offsetOn(member, at), data.subarray(at - offset, stop - offset)),
      );
    }
    return allFinished(requests);
  }

  /** A range of any length is one range on each member. */
  private inMembers(
    offset: number,
    lengthBytes: number,
    run: (member: SourceSession, offset: number, lengthBytes: number) => Promise<void>,
  ): Promise<void> {
    return allFinished(
      this.members.flatMap((session, member) => {
        const start = this.offsetOn(member, offset);
        const end = this.offsetOn(member, offset + lengthBytes);
        return end > start ? [run(session, start, end - start)] : [];
      }),
    );
  }
}
