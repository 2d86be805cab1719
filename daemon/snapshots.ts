import type { SnapshotState } from '../admin/routes.js';
import type { NbdServer } from '../nbd/server.js';
import type { Snapshot } from '../src/cache/snapshot.js';
import { BelayError, messageOf, refuse, rethrowBug } from '../src/errors.js';
import type { Clock, Timer } from '../src/host/clock.js';
import type { ServedVolume } from './served-volume.js';

/** A killed caller says nothing, so silence ends its snapshot. A host that stalls has long timeouts. */
const MIN_HOLD_MS = 5000;
const HOLD_TIMEOUTS = 2;

interface Part {
  readonly volume: ServedVolume;
  readonly snapshot: Snapshot;
  readonly exportName: string;
  isExported: boolean;
}

interface Held {
  readonly parts: readonly Part[];
  expiry?: Timer;
}

/** The snapshots that callers hold, by the callers' ids. A volume has one at most, which bounds them. */
export class Snapshots {
  readonly #held = new Map<string, Held>();

  constructor(
    private readonly clock: Clock,
    private readonly server: NbdServer,
    private readonly uriOf: (exportName: string) => string,
  ) {}

  /** Cuts all the volumes in one turn, and so at one instant. */
  begin(id: unknown, volumes: readonly ServedVolume[]): SnapshotState {
    if (typeof id !== 'string' || !/^[\w-]{1,64}$/.test(id))
      refuse('A snapshot needs an id of up to 64 letters, digits and dashes.');
    if (this.#held.has(id)) return this.renew(id);
    const parts: Part[] = [];
    this.#held.set(id, { parts });
    for (const volume of volumes) {
      const exportName = `${volume.values.name}@${id}`;
      try {
        parts.push({ volume, snapshot: volume.serving.snapshot(), exportName, isExported: false });
      } catch (error) {
        this.#drop(id);
        throw error;
      }
    }
    return this.renew(id);
  }

  /** Throws, and ends it, if any volume's snapshot has given way. */
  renew(id: unknown): SnapshotState {
    const held = this.#held.get(String(id));
    if (!held) {
      const why = 'because its caller was silent for too long, or the daemon was restarted';
      throw new BelayError('NOT_FOUND', `The snapshot is not held: it has ended, ${why}.`);
    }
    held.expiry?.cancel();
    const holdsMs = held.parts.map(({ volume }) => HOLD_TIMEOUTS * volume.values['heartbeat-timeout']);
    held.expiry = this.clock.after(Math.max(MIN_HOLD_MS, ...holdsMs), () => this.#drop(String(id)));
    const isReached = held.parts.map((part) => this.#isReached(String(id), part)).every(Boolean);
    for (const part of isReached ? held.parts : []) {
      if (!part.isExported) this.server.add(part.exportName, part.snapshot);
      part.isExported = true;
    }
    const volumes = held.parts.map(({ volume, exportName }) => ({
      name: volume.values.name,
      uri: this.uriOf(exportName),
    }));
    return { isReached, volumes };
  }

  /** Returns only if the snapshot has held until now. */
  end(id: unknown): SnapshotState {
    const state = this.renew(id);
    this.#drop(String(id));
    return state;
  }

  #isReached(id: string, { volume, snapshot }: Part): boolean {
    try {
      return snapshot.isReached();
    } catch (error) {
      rethrowBug(error);
      this.#drop(id);
      throw new BelayError('IO', `${volume.values.name}: ${messageOf(error)}`);
    }
  }

  #drop(id: string): void {
    const held = this.#held.get(id);
    this.#held.delete(id);
    held?.expiry?.cancel();
    for (const { snapshot, exportName, isExported } of held?.parts ?? []) {
      void snapshot.close();
      if (isExported) this.server.drop(exportName);
    }
  }
}
