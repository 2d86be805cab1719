// The package is pinned to 1.5.1, which has no types: 1.6.0 crashes Node 20 as it loads.
declare module 'fs-native-extensions' {
  export function tryLock(descriptor: number, options?: { shared: boolean }): boolean;
  /** Punches a hole. */
  export function trim(descriptor: number, offset: number, lengthBytes: number): Promise<void>;
}
