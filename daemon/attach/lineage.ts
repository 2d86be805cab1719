// A volume's lineage travels as its export's description. A device is reconnected only within one lineage.
import { BelayError } from '../../src/errors.js';
import type { Export, NbdDevices } from './devices.js';

const PREFIX = 'belay lineage ';

export function describeLineage(lineage: string | undefined): string | undefined {
  return lineage && PREFIX + lineage;
}

export function lineageIn(description: string): string | undefined {
  return description.startsWith(PREFIX) ? description.slice(PREFIX.length) : undefined;
}

/**
 * Throws unless the attached device has the lineage that its server offers now. A device that follows the volume from
 * host to host ignores the third part, which changes with every failover.
 */
export function checkLineage(
  devices: NbdDevices,
  device: string,
  offered: string | undefined,
  { alternates }: Pick<Export, 'alternates'> = {},
): void {
  const compared = (lineage: string | undefined): string | undefined =>
    alternates?.length ? lineage?.split('.').slice(0, 2).join('.') : lineage;
  if (compared(devices.lineageOf(device)) === compared(offered)) return;
  throw new BelayError(
    'FOREIGN',
    `the disk is no longer what ${device} last saw (another host served it, writes were lost, or the cache or ` +
      `volume is another), and a file system on it would corrupt it. Run \`belay detach --force ${device}\`, ` +
      'unmount it, and attach again',
  );
}
