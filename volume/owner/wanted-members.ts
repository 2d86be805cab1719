import { isEtcd, MAX_VOTERS, type WantedMember, type VolumeRecord } from '../../heartbeat/volume-record.js';
import type { CircleChange, VolumeSettings } from '../../src/control/settings.js';
import { BelayError } from '../../src/errors.js';
import type { Circle } from './circle.js';
import { changedMembers } from './reconfiguration.js';

/** The circle that is wanted: by the flags, the record, the operator and a fleet's placer. It outlasts epochs. */
export class WantedMembers {
  members: readonly WantedMember[];
  /** The standbys that have asked for their places, this host included. */
  readonly enlisted = new Set<string>();
  private readonly readOnly: boolean;

  /** `voter` is one that comes unasked: a fleet's etcd, or a store's witness. */
  constructor(
    { replicas, witnesses, readOnly }: VolumeSettings,
    voter: string | undefined,
    private readonly circle: () => Circle | undefined,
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

  /** An operator's change. Nobody leaves for a newcomer that cannot take its place, such as a mistyped one. */
  async changeSafely(change: CircleChange, stable: () => Promise<void>): Promise<void> {
    const { addReplicas = [], addWitnesses = [], remove = [] } = change;
    const before = this.members;
    const added = [...addReplicas, ...addWitnesses].filter((address) => !remove.includes(address));
    if (added.length > 0 && remove.length > 0 && before.length + added.length <= MAX_VOTERS) {
      this.change({ addReplicas, addWitnesses });
      await stable();
      const absent = this.describeAbsent(added);
      if (absent) {
        this.change({ remove: added.filter((address) => !before.some((old) => old.address === address)) });
        await stable();
        throw new BelayError(
          'UNREACHABLE',
          `nothing was changed, because ${absent}. Check the address, and that the peer runs.`,
        );
      }
    }
    this.checkKeepsCopy(change);
    this.change(change);
    await stable();
  }

  /** False if it is a member already, or the circle is full. */
  enlist(address: string): boolean {
    if (this.members.length >= MAX_VOTERS || this.members.some((member) => member.address === address))
      return false;
    for (const former of this.enlisted)
      if (!this.members.some((member) => member.address === former)) this.enlisted.delete(former);
    this.enlisted.add(address);
    this.change({ addReplicas: [address] });
    return true;
  }

  change(change: CircleChange): void {
    this.members = changedMembers(this.members, change);
    this.circle()?.step();
  }

  /** Refuses to leave the volume with only replicas that are not in sync. */
  private checkKeepsCopy(change: CircleChange): void {
    const replicas = (this.circle()?.others ?? this.members).filter(({ role }) => role === 'replica');
    const staying = replicas.filter(({ address }) => !change.remove?.includes(address));
    const hasCopy = (some: WantedMember[]): boolean =>
      some.some((member) => this.circle()?.stateOf(member) === 'in-sync');
    if (staying.length === 0 || hasCopy(staying) || !hasCopy(replicas)) return;
    const absent = this.describeAbsent(staying.map(({ address }) => address));
    throw new BelayError(
      'UNREACHABLE',
      `no replica would be left in sync, because ${absent}. Fix that first or, to go on with no replica, remove them all.`,
    );
  }

  private describeAbsent(addresses: readonly string[]): string {
    const circle = this.circle();
    // The hosts of a pair share one list, so a reload names the owner too.
    return (circle?.others ?? this.members)
      .flatMap((member) => {
        const state = circle?.stateOf(member) ?? 'offline';
        if (!addresses.includes(member.address) || state === 'in-sync' || state === 'voting') return [];
        const problem = circle?.problemOf(member);
        return `${member.address} is ${state}${problem ? ` (${problem.replace(/\.$/, '')})` : ''}`;
      })
      .join(', and ');
  }
}
