import type { TAKEOVER_SETTINGS } from '../settings/schema.js';
import type { Values } from '../settings/setting.js';
import { allowedSource } from '../sources/allow.js';
import { connectorOf } from '../sources/connect.js';
import { type FenceCommand, fenceCommandOf } from '../sources/fence-command.js';
import { withStripes } from '../sources/striped.js';
import type { ResolveSource } from '../src/source/connector.js';
import type { TakeoverHooks } from '../volume/replica-successor.js';
import type { Daemon } from './daemon.js';
import { changedKeys, type Plan } from './plan.js';

type TargetValues = Values<typeof TAKEOVER_SETTINGS> & { readonly capacity: number };

/** How a daemon reaches the sources that its peers name, and fences their former owners. A reload can change both. */
export class Takeovers implements TakeoverHooks {
  readonly resolveSource: ResolveSource;

  constructor(
    private readonly daemon: Daemon,
    private values: TargetValues,
  ) {
    const { trust, log } = daemon;
    this.resolveSource = withStripes((uri) =>
      connectorOf(allowedSource(uri, this.values['allow-source']), trust.sources, log),
    );
  }

  get fenceCommand(): FenceCommand | undefined {
    return fenceCommandOf(this.values['fence-command'], this.daemon.log);
  }

  /** A takeover that is under way keeps what it began with. */
  plan({ capacity, 'allow-source': allowed, 'fence-command': command }: TargetValues): Plan {
    const { values, daemon } = this;
    // Its circles and its fleet know it as a witness, or as a replica.
    const changesRole = (capacity === 0) !== (values.capacity === 0);
    const live = {
      capacity: changesRole ? values.capacity : capacity,
      'allow-source': allowed,
      'fence-command': command,
    };
    const changed = changedKeys(values, { ...values, ...live });
    const apply = (): void => {
      this.values = live;
      daemon.target!.setCapacity(live.capacity);
      daemon.target!.voter.announce({ hasFenceCommand: command !== undefined || undefined });
    };
    return {
      steps: changed.length > 0 ? [{ change: `change ${changed.join(', ')}`, apply }] : [],
      needsRestart: changesRole ? ['capacity, to or from 0'] : [],
    };
  }
}
