import { mix } from '../../src/read-cache/policy/mix.js';
import { crc32c } from '../../src/util/checksum.js';
import { partitionPoint } from '../../src/util/number-queue.js';

const POINTS_PER_MEMBER = 64;

/** Consistent hashing: a member that joins or leaves moves its own share of the keys, and no other. */
export class HashRing<Member extends { readonly id: string }> {
  private readonly points: { at: number; member: Member }[];

  /** There is at least one member. Their order does not matter. */
  constructor(members: readonly Member[]) {
    this.points = members
      .flatMap((member) =>
        Array.from({ length: POINTS_PER_MEMBER }, (_, point) => ({
          at: mix(point * 2 ** 32 + crc32c(member.id)),
          member,
        })),
      )
      .sort((a, b) => a.at - b.at || (a.member.id < b.member.id ? -1 : 1));
  }

  ownerOf(key: number): Member {
    const at = mix(key);
    const { points } = this;
    const next = partitionPoint(points.length, (index) => points[index].at < at);
    return points[next % points.length].member;
  }
}
