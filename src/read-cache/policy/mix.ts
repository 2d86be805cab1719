/** 32 well-mixed bits of a whole number up to 2^53. */
export function mix(key: number): number {
  let hash = Math.imul((key >>> 0) ^ Math.imul((key / 2 ** 32) | 0, 0x27d4eb2f), 0xcc9e2d51);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}
