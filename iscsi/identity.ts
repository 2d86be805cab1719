import { printable } from './text.js';

const TYPE = { vendorText: 1, eui: 2, naa: 3, name: 8, uuid: 10 } as const;
const LOCAL_NAA = 3;
/** tgt makes this from the numbers of the target and the LUN, so most of its disks share one. */
const TGT_DEFAULT = /^IET +[0-9a-f]{8,12}$/i;
/** FreeBSD numbers its disks in the order in which they were made, and istgt by their place in its file. */
const NUMBERED_DEFAULT = /^t10\.FreeBSD (MYDEVID ?\d+|iSCSI DISK 1\d{7})$/i;
const VENDOR_BYTES = 8;

interface Designator {
  readonly type: number;
  readonly value: Buffer;
}

export interface Names {
  /** No other disk has it. */
  readonly identity?: string;
  /** Other disks may have it too. */
  readonly weakIdentity?: string;
}

/** What the Device Identification page calls the disk. */
export function namesOf(page: Buffer): Names {
  const designators = designatorsOf(page);
  const name = bestName(designators);
  if (name === undefined) return {};
  return NUMBERED_DEFAULT.test(name) || isCutShort(name, designators)
    ? { weakIdentity: name }
    : { identity: name };
}

/** Unless it is given one, SCST passes the first 8 characters of its text id off as an EUI. */
function isCutShort(name: string, designators: readonly Designator[]): boolean {
  const text = designators.find(({ type }) => type === TYPE.vendorText)?.value.subarray(VENDOR_BYTES);
  return text !== undefined && name === `eui.${Buffer.concat([text], 8).toString('hex')}`;
}

/** Volumes have stored these, so the choice must not change. */
function bestName(designators: readonly Designator[]): string | undefined {
  const all = (type: number): Buffer[] =>
    designators.filter((one) => one.type === type).map(({ value }) => value);
  const text = all(TYPE.vendorText).map((value) => printable(value.toString('latin1')))[0];
  if (text && TGT_DEFAULT.test(text)) return undefined;
  const fromText = text && `t10.${text.replace(/ +/g, ' ')}`;
  // Beside its local name tgt shows one that looks global, but keeps only the hex digits of that text.
  if (all(TYPE.naa).some((value) => value[0] >> 4 === LOCAL_NAA)) return fromText;

  const names = [
    ...hexNames('naa', all(TYPE.naa)),
    ...hexNames('eui', all(TYPE.eui)),
    ...hexNames('uuid', all(TYPE.uuid)),
    ...all(TYPE.name).map((value) => printable(value.toString())),
  ];
  return names[0] ?? fromText;
}

/** Sorted, since two paths may list them differently. One that is blank after its maker's code is unset. */
function hexNames(prefix: string, values: Buffer[]): string[] {
  const set = values.filter((value) => value.subarray(4).some(Boolean));
  return set.map((value) => `${prefix}.${value.toString('hex')}`).sort();
}

/** Those that name the LUN itself, rather than the port or the target that it is reached through. */
function designatorsOf(page: Buffer): Designator[] {
  const end = Math.min(page.length, 4 + page.readUInt16BE(2));
  const designators = [];
  for (let at = 4; at + 4 <= end && at + 4 + page[at + 3] <= end; at += 4 + page[at + 3]) {
    const value = page.subarray(at + 4, at + 4 + page[at + 3]);
    const namesTheLun = (page[at + 1] & 0x30) === 0;
    if (namesTheLun && /[^\0 ]/.test(value.toString('latin1')))
      designators.push({ type: page[at + 1] & 0xf, value });
  }
  return designators;
}
