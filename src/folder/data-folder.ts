import { z } from 'zod';
import { BelayError } from '../errors.js';
import type { Folder } from '../host/disk.js';
import type { Host } from '../host/host.js';
import { Catalog, damaged, GENERATION_FILE } from './catalog.js';
import { parseLogFileName } from './log-name.js';

export const idSchema = z.string().regex(/^[0-9a-f]{16}$/);
const identitySchema = z.object({ id: idSchema, role: z.enum(['cache', 'replica']) });
export type FolderRole = z.infer<typeof identitySchema>['role'];

/** A cache or replica folder, locked and with its catalog checked. */
export interface DataFolder {
  /** Random, and lost with the catalog: a peer that has forgotten its promises is a new peer. */
  readonly id: string;
  readonly role: FolderRole;
  readonly folder: Folder;
  readonly catalog: Catalog;
  close(): Promise<void>;
}

/** Given a role, it makes an empty folder into one of that role. Without one, it needs no write. */
export async function openDataFolder(host: Host, path: string, role?: FolderRole): Promise<DataFolder> {
  const options = { mayBeReadOnly: role === undefined };
  const folder = await host.disk.openFolder(path, options);
  let catalog: Catalog | undefined;
  const close = async (): Promise<void> => {
    try {
      await catalog?.close();
    } finally {
      folder.close();
    }
  };
  try {
    const files = folder.list().filter((file) => file !== 'lost+found');
    const hasLog = files.some((file) => parseLogFileName(file));
    if (!files.includes(GENERATION_FILE) && !hasLog) refuseUnlessEmpty(path, files, role);
    catalog = await Catalog.open(folder, options);
    let identity = catalog.get('identity', identitySchema);
    if (!identity) {
      if (hasLog) throw damaged(folder);
      identity = { id: host.random.id(), role: refuseUnlessEmpty(path, [], role) };
      await catalog.put('identity', identity);
    }
    if (role && identity.role !== role) {
      throw new BelayError(
        'FOREIGN',
        `${path} is a ${identity.role} folder, not a ${role} folder. Choose another.`,
      );
    }
    return { ...identity, folder, catalog, close };
  } catch (error) {
    await close();
    throw error;
  }
}

function refuseUnlessEmpty(path: string, files: string[], role: FolderRole | undefined): FolderRole {
  if (!role) throw new BelayError('NOT_FOUND', `${path} is not a cache or replica folder.`);
  if (files.length === 0) return role;
  throw new BelayError(
    'FOREIGN',
    `${path} holds files that are not belay's, such as ${files[0]}. Choose an empty folder.`,
  );
}
