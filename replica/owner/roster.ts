import { isEtcd, type Member, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { BelayError } from '../../src/errors.js';
import type { CircleChange, VolumeSettings } from '../settings.js';
import type { PresentCircle } from './present-circle.js';
import { changedMembers } from './seating.js';

/** The circle that is wanted: by the flags, the record, the operator and a fleet's placer. It outlasts epochs. */
export class Roster {
  members: readonly Member[];
  private readonly readOnly: boolean;

  /** `voter` is one that comes unasked: a fleet's etcd, or a store's witness. */
  constructor(
    { replicas, witnesses, readOnly }: VolumeSettings,
    voter: string | undefined,
    private readonly present: PresentCircle,
  ) {
    const addWitnesses = [...witnesses, ...(voter === undefined ? [] : [voter])];
    this.members = readOnly ? [] : changedMembers([], { addReplicas: replicas, addWitnesses });
    this.readOnly = readOnly;
  }

  get isOneReplicaAlone(): boolean {
    return this.members.length === 1 && this.members[0].role === 'replica';
  }

  /** A start keeps the stored members, whatever its flags leave out. Returns the addresses that the flags add. */
  addStored({ members }: VolumeRecord): string[] {
    const stored = members.filter(
      ({ address }) => !this.members.some((member) => member.address === address),
    );
    this.members = changedMembers([...stored, ...this.members], {});
    return this.members
      .map(({ address }) => address)
      .filter((address) => !members.some((member) => member.address === address));
  }

  /** Throws unless an operator may ask for this. */
  check(change: CircleChange, stored: VolumeRecord | undefined): void {
    if (this.readOnly)
      throw new BelayError('BAD_SETTING', 'a read-only volume has no dirty data, and so no circle.');
    const known = [...(stored?.members ?? []), ...this.members];
    const stranger = change.remove?.find((address) => !known.some((member) => member.address === address));
    if (stranger && !change.force)
      throw new BelayError('NOT_FOUND', `${stranger} is not in the circle. \`belay status\` lists it.`);
    if (change.addReplicas?.length && changedMembers(this.members, change).some(isEtcd))
      throw new BelayError(
        'BAD_SETTING',
        'in a fleet, replicas are picked for you. Change --copies instead.',
      );
  }

  change(change: CircleChange): void {
    const { circle } = this.present;
    this.changeForNextEpoch(change);
    if (!circle) return;
    circle.members = this.members;
    circle.step();
  }

  changeForNextEpoch(change: CircleChange): void {
    this.members = changedMembers(this.members, change);
  }
}
