import type { TAKEOVER_SETTINGS } from '../settings/schema.js';
import type { Values } from '../settings/setting.js';
import { allowedSource } from '../sources/allow.js';
import { connectorOf } from '../sources/connect.js';
import { fenceCommandOf } from '../sources/fence-command.js';
import { withStripes } from '../sources/striped.js';
import type { TakeoverHooks } from '../volume/replica-successor.js';
import type { Daemon } from './daemon.js';

/** How a daemon reaches the sources that its peers name, and fences their former owners. */
export function takeoverHooks(
  { log, trust }: Daemon,
  values: Values<typeof TAKEOVER_SETTINGS>,
): TakeoverHooks {
  const { 'allow-source': allowed, 'fence-command': command } = values;
  return {
    resolveSource: withStripes((uri) => connectorOf(allowedSource(uri, allowed), trust.sources, log)),
    fenceCommand: fenceCommandOf(command, log),
  };
}
