/** Like `Promise.all`, but it waits for every one, so that none still uses a lent buffer. */
export async function allFinished(work: readonly (Promise<unknown> | undefined)[]): Promise<void> {
  for (const result of await Promise.allSettled(work.filter((promise) => promise !== undefined))) {
    if (result.status === 'rejected') throw result.reason;
  }
}

/** Works through the items, `depth` at a time. A failure ends a generator, and so the work. */
export function inParallel<T>(
  depth: number,
  items: IterableIterator<T>,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const worker = async (): Promise<void> => {
    for (const item of items) await work(item);
  };
  return allFinished(Array.from({ length: depth }, worker));
}
