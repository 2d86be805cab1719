import { mix } from '../../src/read-cache/policy/mix.js';
import { crc32c } from '../../src/util/checksum.js';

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
    let low = 0;
    for (let high = this.points.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.points[middle].at < at) low = middle + 1;
      else high = middle;
    }
    return this.points[low % this.points.length].member;
  }
}
