import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { hasCode } from '../src/errors.js';

export interface Mount {
  readonly point: string;
  readonly type: string;
}

/** /proc/self/mounts has the format of /etc/fstab. */
function readTable(path: string): Mount[] {
  let text: string;
  try {
    text = readFileSync(path, 'utf8');
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'EACCES')) return [];
    throw error;
  }
  return text.split('\n').flatMap((line) => {
    const [, point, type] = /^\s*[^#\s]\S*\s+(\/\S*)\s+(\S+)/.exec(line) ?? [];
    if (!point) return [];
    return {
      point: resolve(
        point.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
      ),
      type,
    };
  });
}

/** Follows links as far as the path exists. */
function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathOf(dirname(path)), basename(path));
}

export function isWithin(path: string, folder: string): boolean {
  return `${path}/`.startsWith(join(folder, '/'));
}

/** What is mounted now. An automount point that has nothing behind it is not. */
export function readMounts(): Mount[] {
  return readTable('/proc/self/mounts').filter(({ type }) => type !== 'autofs');
}

/** The mount that the path is on, or would be made on. */
export function mountOf(path: string): Mount {
  const real = realPathOf(path);
  return readMounts()
    .filter(({ point }) => isWithin(real, point))
    .reduce((best, mount) => (mount.point.length >= best.point.length ? mount : best), {
      point: '/',
      type: '',
    });
}

/** A mount point above the path that /etc/fstab lists, and that has nothing on it. */
export function bareMountPointOf(path: string): string | undefined {
  const real = realPathOf(path);
  const actual = mountOf(path);
  if (actual.type === '') return undefined;
  return readTable('/etc/fstab').find(
    ({ point }) => isWithin(real, point) && point.length > actual.point.length,
  )?.point;
}
