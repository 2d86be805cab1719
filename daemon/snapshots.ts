import type { SnapshotState } from '../admin/routes.js';
import type { NbdServer } from '../nbd/server.js';
import type { Snapshot } from '../src/cache/snapshot.js';
import { BelayError, messageOf, refuse, rethrowBug } from '../src/errors.js';
import type { Clock, Timer } from '../src/host/clock.js';
import type { ServedVolume } from './served-volume.js';

/** A caller that is killed says nothing, so its snapshot ends after this much silence. */
const HOLD_MS = 5000;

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
      const why = `its caller was silent for ${HOLD_MS / 1000} s, or the daemon was restarted`;
      throw new BelayError('NOT_FOUND', `The snapshot is not held: it has ended, ${why}.`);
    }
    held.expiry?.cancel();
    held.expiry = this.clock.after(HOLD_MS, () => this.#drop(String(id)));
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
