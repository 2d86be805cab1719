// Settings of known targets that weaken a promise.
import type { DeviceInfo } from '../src/block-device.js';
import type { Disk } from './inquiry.js';

interface Settings {
  /** Matches the vendor and the product. */
  readonly model: RegExp;
  readonly thin?: string;
  readonly identity: string;
}

const KNOWN: readonly Settings[] = [
  { model: /^IET /, thin: 'thin_provisioning=1', identity: 'scsi_id' },
  { model: /^LIO-ORG/, thin: 'emulate_tpu=1 and unmap_zeroes_data=1', identity: 'wwn/vpd_unit_serial' },
  { model: /^FREEBSD CTL/i, thin: 'option unmap on', identity: 'device-id' },
  { model: /^FreeBSD iSCSI/, identity: 'Option Serial' },
  { model: /^SCST_/, thin: 'thin_provisioned=1', identity: 'naa_id' },
];

export function warningsOf(name: string, disk: Disk, { canPunch, readOnly }: DeviceInfo): string[] {
  const settings = KNOWN.find(({ model }) => model.test(disk.model));
  const warnings: string[] = [];
  if (!canPunch && !readOnly) {
    const effect = `TRIM frees no space on ${name}`;
    if (disk.maxPunchBytes > 0 || disk.maxUnmapBytes > 0) {
      warnings.push(
        `${effect}: it failed to zero what it was told to unmap. Check that the disk behind it can discard.`,
      );
    } else if (settings?.thin) {
      warnings.push(`${effect}. If its disk is thin, set ${settings.thin} for it on the target.`);
    } else if (disk.isThin) {
      warnings.push(
        `${effect}: it does not promise zeros after an unmap. Turn LBPRZ on for it on the target.`,
      );
    }
  }
  if (disk.identity === undefined && (settings || disk.weakIdentity)) {
    warnings.push(
      `${name} has no id of its own, so only its size and sampled blocks tell it from another disk. ` +
        `Stop the volume cleanly, and give the LUN a unique ${settings?.identity ?? 'id'} on the target.`,
    );
  }
  return warnings;
}
