import type { Host } from '../../src/host/host.js';
import type { Caller, Mesh } from '../mesh/mesh.js';
import { Recent } from '../mesh/recent.js';
import { Directory } from './directory.js';
import { ANNOUNCE, LOOK_UP, MAX_HOLDERS_TRIED, WITHDRAW } from './protocol.js';

const MAX_IMAGES = 64;
const CLAIM_GENERATION = { entries: 2 ** 14, ms: 5000 };

interface Shard {
  readonly directory: Directory;
  /** Who was last sent to the source for a chunk. Hosts that start together wait for that one read. */
  readonly claims: Recent<Caller>;
  readonly users: Set<Caller>;
}

/** This host's share of the directory, for every image that its peers read. */
export class DirectoryService {
  private readonly shards = new Map<string, Shard>();

  constructor(
    private readonly host: Host,
    private readonly mesh: Mesh,
    private readonly maxCopies: number,
  ) {
    mesh.serve(LOOK_UP, ({ image, chunks }, caller) => {
      const shard = this.shardFor(image, caller);
      // One draw for all the chunks spreads the load, and still lets one peer send them together.
      const draw = host.random.fraction();
      return chunks.map((chunk) => (shard ? this.hostsFor(shard, chunk, caller, draw) : []));
    });
    mesh.serve(ANNOUNCE, ({ image, gained, lost, evicted, wantsVictims }, caller) => {
      const shard = this.shardFor(image, caller);
      if (!shard) return [];
      for (const chunk of lost) shard.directory.remove(chunk, caller.number);
      for (const chunk of gained) {
        shard.directory.add(chunk, caller.number);
        shard.claims.delete(chunk);
      }
      return evicted.flatMap((chunk) => {
        const verdict = shard.directory.evicted(chunk, caller.number, wantsVictims);
        const victim = verdict?.victim && { ...verdict.victim, holder: this.idOf(verdict.victim.holder) };
        return verdict ? [{ chunk, victim }] : [];
      });
    });
    mesh.serve(WITHDRAW, ({ image }, caller) => this.withdraw(image, caller));
    mesh.onCallerGone.add((caller) => {
      for (const image of this.shards.keys()) this.withdraw(image, caller);
    });
  }

  private shardFor(image: string, caller: Caller): Shard | undefined {
    if (!this.shards.has(image) && this.shards.size < MAX_IMAGES) {
      const claims = new Recent<Caller>(this.host.clock, CLAIM_GENERATION);
      this.shards.set(image, { directory: new Directory(this.maxCopies), claims, users: new Set() });
    }
    const shard = this.shards.get(image);
    shard?.users.add(caller);
    return shard;
  }

  private hostsFor(
    { directory, claims, users }: Shard,
    chunk: number,
    caller: Caller,
    draw: number,
  ): string[] {
    const holders = directory.holders(chunk).filter((holder) => holder !== caller.number);
    if (holders.length > 0) {
      const first = Math.floor(draw * holders.length);
      const length = Math.min(holders.length, MAX_HOLDERS_TRIED);
      return Array.from({ length }, (_, at) => this.idOf(holders[(first + at) % holders.length]));
    }
    const claimant = claims.get(chunk);
    if (claimant && claimant !== caller && users.has(claimant)) return [claimant.id];
    claims.set(chunk, caller);
    return [];
  }

  /** A caller's entries go before its number does. */
  private idOf(holder: number): string {
    return this.mesh.caller(holder)!.id;
  }

  private withdraw(image: string, caller: Caller): null {
    const shard = this.shards.get(image);
    if (!shard?.users.delete(caller)) return null;
    if (shard.users.size === 0) this.shards.delete(image);
    else shard.directory.removeHolder(caller.number);
    return null;
  }
}
