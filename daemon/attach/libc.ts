import { getSystemErrorName } from 'node:util';
import { BelayError } from '../../src/errors.js';

type Argument = number | Buffer | readonly (string | null)[] | string;

/** A C function that returns a negative number and sets errno when it fails. Here it throws, with `code` set. */
export type SystemCall = (...values: Argument[]) => number;
export type Libc = (prototype: string) => SystemCall;

/** The few calls that Node lacks, through the optional package koffi. */
export async function loadLibc(): Promise<Libc> {
  // Not a literal, so that the build does not need the package.
  const name = 'koffi';
  const { default: koffi } = (await import(name).catch(() => {
    throw new BelayError(
      'UNSUPPORTED',
      'The optional package koffi is missing. Install belay without --omit=optional.',
    );
  })) as { default: { load(path: null): { func: Libc }; errno(): number } };
  const library = koffi.load(null);
  return (prototype) => {
    const call = library.func(prototype);
    const [, syscall] = /(\w+)\(/.exec(prototype)!;
    return (...values) => {
      const result = call(...values);
      if (result >= 0) return result;
      const code = getSystemErrorName(-koffi.errno());
      throw Object.assign(new Error(`${syscall} failed with ${code}`), { code, syscall });
    };
  };
}
