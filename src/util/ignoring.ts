import { hasCode } from '../errors.js';

/** For `catch`: an error with one of these codes becomes undefined, and any other is thrown again. */
export function ignoring(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, ...codes)) throw error;
  };
}
