// A voter that forgets a volume answers for that name under a later id from then on. To every old record it is thus a
// voter that has lost its folder, and grants nothing. Ids count up from the folder's own, so that one stored number
// stands for all forgotten names, and anyone can tell a voter that forgot from a folder that is new.

/** Two random ids are this close once in 2^31 pairs. */
const MAX_STEPS = 2n ** 32n;

function moved(id: string, steps: bigint): string {
  return BigInt.asUintN(64, BigInt(`0x${id}`) + steps)
    .toString(16)
    .padStart(16, '0');
}

export function idAfter(id: string): string {
  return moved(id, 1n);
}

/** The folder's own id is above this one. */
export function idBelowFolderOf(id: string): string {
  return moved(id, -MAX_STEPS);
}

export function isLaterId(id: string, than: string): boolean {
  return id !== than && BigInt.asUintN(64, BigInt(`0x${id}`) - BigInt(`0x${than}`)) < MAX_STEPS;
}

export function isSameFolder(one: string, other: string): boolean {
  return one === other || isLaterId(one, other) || isLaterId(other, one);
}
