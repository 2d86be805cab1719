// What a source that is no file may have been meant for.
import { DEFAULT_PORT as ISCSI_PORT } from '../../iscsi/uri.js';

/** For a server that is written as its address alone. What matches holds no password. */
export function hintForServer(typed: string): string {
  const socket = /^unix:(\/[^@?]*)$/.exec(typed)?.[1];
  if (socket) return ` Did you mean nbd+unix:///?socket=${socket}?`;
  const match = /^(?:\d+(?:\.\d+){3}|\[[\da-f:.]+\]|[\w.-]+(?=:\d))(?::(\d{1,5}))?(\/[^@?]*)?$/i.exec(typed);
  if (!match) return '';
  const isIscsi = Number(match[1]) === ISCSI_PORT || /^\/(iqn|eui|naa)\./.test(match[2] ?? '');
  return ` Did you mean ${isIscsi ? `iscsi://${typed}${match[2] ? '' : '/TARGET/LUN'}` : `nbd://${typed}`}?`;
}

/** Says what to do about a source file that is not there. Making one is right only for a new disk. */
export function describeMissing(path: string): string {
  const names = path.split('/');
  const hint = names.map((_, at) => hintForServer(names.slice(at).join('/'))).find(Boolean);
  if (hint) return `${path} does not exist.${hint} If not, check the path and its mount.`;
  if (/^\/dev\/(?!shm\/)/.test(path))
    return `${path} does not exist. Check the name, and that the device is attached.`;
  return `${path} does not exist. Check the path and its mount, or put the file back. For a new disk, create it with \`truncate -s SIZE\`.`;
}
