/** Memory that the kernel may be given. It is never freed. */
export interface Arena {
  /** Starts at a page boundary. */
  readonly bytes: Buffer;
  readonly address: number;
}

/** `writeOut` sends a range's dirty pages to the disk, and waits. `forget` drops its clean pages from memory. */
export type OperationKind = 'read' | 'write' | 'writeOut' | 'forget';

export interface Operation {
  readonly kind: OperationKind;
  readonly descriptor: number;
  readonly position: number;
  readonly lengthBytes: number;
  /** For reads and writes. That part of the arena is the kernel's until `finished`. */
  readonly arena: Arena | undefined;
  readonly arenaOffset: number;
  /** Called once, and later: with a count of bytes, or a negative errno. */
  finished(result: number): void;
}

/** Runs system calls in the background. */
export interface Engine {
  /** How many of each kind are worth running at once. Together they fit its queue. */
  readonly depths: { readonly read: number; readonly write: number; readonly writeOut: number };
  start(operation: Operation): void;
}
