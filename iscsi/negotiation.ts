import { BelayError } from '../src/errors.js';
import { KIB, MIB } from '../src/util/units.js';
import { MAX_SEGMENT_BYTES, violation } from './pdu.js';
import type { Keys } from './text.js';
import type { Access, Digest } from './uri.js';

/** What a login settled. */
export interface Terms {
  readonly headerDigest: boolean;
  readonly dataDigest: boolean;
  /** The most data that the target takes in one PDU. */
  readonly segmentBytes: number;
  /** How much of a write may travel inside its command. */
  readonly immediateBytes: number;
  /** How much of a write may go before the target asks, immediate data included. */
  readonly unsolicitedBytes: number;
}

export const MAX_TRANSFER_BYTES = MIB;

export function offerOf({ targetName, headerDigest, dataDigest }: Access): Keys {
  const common = {
    HeaderDigest: digestOffer(headerDigest),
    DataDigest: digestOffer(dataDigest),
    MaxRecvDataSegmentLength: String(MAX_SEGMENT_BYTES),
    DefaultTime2Wait: '0',
    DefaultTime2Retain: '0',
    ErrorRecoveryLevel: '0',
  };
  if (targetName === undefined) return common;
  return {
    ...common,
    InitialR2T: 'No',
    ImmediateData: 'Yes',
    FirstBurstLength: String(MAX_TRANSFER_BYTES),
    MaxBurstLength: String(MAX_TRANSFER_BYTES),
    MaxOutstandingR2T: '16',
    MaxConnections: '1',
    DataPDUInOrder: 'Yes',
    DataSequenceInOrder: 'Yes',
  };
}

/** The answer to a key that the target brought up, if it needs one. */
export function answerTo(key: string): string | undefined {
  if (/^(Target(Alias|Address|PortalGroupTag)|MaxRecvDataSegmentLength|CHAP_.)$/.test(key)) return undefined;
  return /^[IO]FMarker$/.test(key) ? 'No' : 'NotUnderstood';
}

export function termsOf(said: ReadonlyMap<string, string>, access: Access): Terms {
  const segmentBytes = lengthOf(said, 'MaxRecvDataSegmentLength', 8 * KIB);
  const firstBurstBytes = Math.min(
    lengthOf(said, 'FirstBurstLength', 64 * KIB),
    lengthOf(said, 'MaxBurstLength', 256 * KIB),
  );
  const immediateBytes = said.get('ImmediateData') === 'No' ? 0 : Math.min(firstBurstBytes, segmentBytes);
  return {
    headerDigest: isDigestOn(said, 'HeaderDigest', access.headerDigest),
    dataDigest: isDigestOn(said, 'DataDigest', access.dataDigest),
    segmentBytes,
    immediateBytes,
    unsolicitedBytes: said.get('InitialR2T') === 'No' ? firstBurstBytes : immediateBytes,
  };
}

function digestOffer(wanted: Digest | undefined): string {
  if (wanted === undefined) return 'None,CRC32C';
  return wanted === 'crc32c' ? 'CRC32C' : 'None';
}

function isDigestOn(said: ReadonlyMap<string, string>, key: string, wanted: Digest | undefined): boolean {
  const isOn = said.get(key) === 'CRC32C';
  if (wanted === undefined || isOn === (wanted === 'crc32c')) return isOn;
  throw new BelayError(
    'UNSUPPORTED',
    `The iSCSI target refuses ${key}=${digestOffer(wanted)}. Allow it there, or take the digest out of the URI.`,
  );
}

function lengthOf(said: ReadonlyMap<string, string>, key: string, defaultBytes: number): number {
  const value = said.get(key);
  if (value === undefined || /^(Irrelevant|NotUnderstood|Reject)$/.test(value)) return defaultBytes;
  const bytes = Number(value);
  if (!Number.isInteger(bytes) || bytes < 512) throw violation(`its ${key} is out of range`);
  // Padding is allowed only at the end of a transfer.
  return Math.min(bytes - (bytes % 4), MAX_TRANSFER_BYTES);
}
