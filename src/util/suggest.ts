/** Edits between two words, where swapping neighbours counts as one. */
function distance(from: string, to: string): number {
  const rows = Array.from({ length: from.length + 1 }, (_, i) =>
    Array.from({ length: to.length + 1 }, (_, j) => Math.max(i, j)),
  );
  for (let i = 1; i <= from.length; i++) {
    for (let j = 1; j <= to.length; j++) {
      const replaced = rows[i - 1][j - 1] + Number(from[i - 1] !== to[j - 1]);
      const swapped = i > 1 && j > 1 && from[i - 1] === to[j - 2] && from[i - 2] === to[j - 1];
      rows[i][j] = Math.min(
        rows[i - 1][j] + 1,
        rows[i][j - 1] + 1,
        swapped ? rows[i - 2][j - 2] + 1 : replaced,
      );
    }
  }
  return rows[from.length][to.length];
}

const MAX_WORD_LENGTH = 64;

export function nearest(word: string, known: readonly string[]): string | undefined {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_]/g, '').slice(0, MAX_WORD_LENGTH);
  const typed = plain(word);
  const [best] = known
    .map((each) => ({ each, edits: distance(typed, plain(each)) }))
    .sort((a, b) => a.edits - b.edits);
  if (best && best.edits <= Math.min(3, Math.floor(typed.length / 3))) return best.each;
  return typed.length >= 4 ? known.find((each) => plain(each).startsWith(typed)) : undefined;
}

/** A sentence to append, with its leading space, or nothing. */
export function didYouMean(
  word: string,
  known: readonly string[],
  spell = (key: string): string => key,
): string {
  const near = nearest(word, known);
  return near === undefined ? '' : ` Did you mean ${spell(near)}?`;
}
