import { refuse } from '../src/errors.js';
import { readTextFile } from './text-file.js';

/** Without the white space that editors and `echo` put round it. */
export function readSecretFile(path: string, what: string): string {
  return readTextFile(path, `${what} file`).trim() || refuse(`The ${what} file ${path} is empty.`);
}

export function readAdminToken(path: string | undefined): string | undefined {
  if (path === undefined) return undefined;
  const token = readSecretFile(path, 'admin token');
  if (/^[!-~]{16,1024}$/.test(token)) return token;
  refuse(
    `The admin token in ${path} must be one word of 16 or more ASCII characters. \`belay credentials\` makes one.`,
  );
}
