import { BelayError, ignoring, messageOf, rethrowBug } from '../src/errors.js';
import { EXCHANGE_TAG, type Connection, type Timing } from './connection.js';
import { describeDisk, type Disk } from './inquiry.js';
import { logIn } from './login.js';
import { addressOf, listAddresses } from './lun-address.js';
import { timingOf, type IscsiOptions } from './options.js';
import { AT, EMPTY, FINAL, newHeader, NO_TAG, OP, type Pdu } from './pdu.js';
import { epochOf, formatKey, isBelayKey } from './reservation-key.js';
import { readHolder } from './reservation.js';
import { TaskQueue } from './tasks.js';
import { encodeKeys, gatherText, printable } from './text.js';
import { LogicalUnit } from './unit.js';
import { MAX_LUN, parsePortalUri, type PortalUri } from './uri.js';

export interface FoundDisk extends Pick<Disk, 'sizeBytes' | 'sectorBytes' | 'model' | 'identity'> {
  readonly lun: number;
  /** What `--source` takes, without passwords. */
  readonly uri: string;
  /** The epoch is there if the key is belay's. */
  readonly reservation: { readonly key: string; readonly epoch: number | undefined } | undefined;
}

export interface FoundTarget {
  readonly name: string;
  readonly portals: string[];
  readonly disks: FoundDisk[];
  /** Why disks may be missing from the list. */
  readonly problems: string[];
}

const FINISHED = new BelayError('CLOSED', 'Discovery has finished.');

/** Lists a portal's targets, and the disks of each. It logs in through that portal alone, and changes nothing. */
export async function discover(uri: string, options: IscsiOptions = {}): Promise<FoundTarget[]> {
  const place = parsePortalUri(uri, options);
  const timing = timingOf(options);
  const { connection } = await logIn(place, timing);
  const targets = await listTargets(connection).finally(() => connection.logOut(FINISHED));
  for (const target of targets) await listDisks(target, place, timing).catch(noteIn(target));
  return targets;
}

async function listTargets(connection: Connection): Promise<FoundTarget[]> {
  const ask = (transferTag: number, data: Buffer): Promise<Pdu> => {
    const header = newHeader(OP.text, FINAL, EXCHANGE_TAG);
    header.writeUInt32BE(transferTag, AT.transferTag);
    return connection.exchange(header, data);
  };
  const { pairs } = await gatherText(
    await ask(NO_TAG, encodeKeys({ SendTargets: 'All' })),
    ({ header }) => ask(header.readUInt32BE(AT.transferTag), EMPTY),
    (header) => !(header[AT.flags] & FINAL),
  );
  const targets: FoundTarget[] = [];
  for (const [key, value] of pairs) {
    if (key === 'TargetName') targets.push({ name: printable(value), portals: [], disks: [], problems: [] });
    if (key === 'TargetAddress') targets.at(-1)?.portals.push(printable(value).replace(/,\w+$/, ''));
  }
  return targets;
}

async function listDisks(target: FoundTarget, place: PortalUri, timing: Timing): Promise<void> {
  const tasks = new TaskQueue(await logIn({ ...place, targetName: target.name }, timing));
  try {
    const listed = await listAddresses(tasks, target.name);
    for (const lun of new Set(listed.map((address) => address & MAX_LUN))) {
      if (tasks.connection.reason) break;
      const unit = new LogicalUnit(tasks, addressOf(lun, listed), `LUN ${lun} of ${target.name}`);
      await addDisk(target, unit, lun, place.uriOf(target.name, lun)).catch(noteIn(target));
    }
  } finally {
    await tasks.leave(FINISHED);
  }
}

async function addDisk(target: FoundTarget, unit: LogicalUnit, lun: number, uri: string): Promise<void> {
  const disk = await describeDisk(unit).catch(ignoring('NOT_FOUND'));
  if (!disk) return;
  const holder = await readHolder(unit).catch(ignoring('UNSUPPORTED'));
  const reservation = holder && {
    key: formatKey(holder.key),
    epoch: isBelayKey(holder.key) ? epochOf(holder.key) : undefined,
  };
  const { sizeBytes, sectorBytes, model, identity } = disk;
  target.disks.push({ lun, uri, sizeBytes, sectorBytes, model, identity, reservation });
}

/** One target's or LUN's failure does not hide the others. */
function noteIn(target: FoundTarget): (error: unknown) => void {
  return (error) => {
    rethrowBug(error);
    target.problems.push(messageOf(error));
  };
}
