// Data that travels as several buffers, so that it need not be copied together.

export function lengthOf(parts: readonly Buffer[]): number {
  let lengthBytes = 0;
  for (const part of parts) lengthBytes += part.length;
  return lengthBytes;
}

/** Returns the position after the last. */
export function copyParts(parts: readonly Buffer[], target: Buffer, at: number): number {
  for (const part of parts) {
    target.set(part, at);
    at += part.length;
  }
  return at;
}
