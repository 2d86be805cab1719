import { AdminClient } from '../../admin/client.js';
import { address, text } from '../../settings/kinds.js';
import { COMMON_SETTINGS, SECTIONS } from '../../settings/schema.js';
import { readAdminToken } from '../../settings/secret-file.js';
import { ambient, optional, type Values } from '../../settings/setting.js';
import { daemonsIn, FILE_SETTINGS, resolveWithFile } from './daemon-file.js';

export const ADMIN_SETTINGS = {
  admin: ambient(
    optional(
      address,
      `The daemon's admin port; unset, that of --config, or ${SECTIONS.serve.admin.fallback}`,
    ),
  ),
  ...FILE_SETTINGS,
};

/** For the commands that change something through the admin port. */
export const ACCESS_SETTINGS = { ...ADMIN_SETTINGS, 'admin-token-file': COMMON_SETTINGS['admin-token-file'] };

export const CHANGE_SETTINGS = {
  ...ACCESS_SETTINGS,
  name: optional(text('NAME'), 'The volume, if the daemon serves several'),
};

function accessOf(values: Partial<Values<typeof ACCESS_SETTINGS>>): { admin: string; tokenPath?: string } {
  const daemon = daemonsIn(values).at(0);
  const { admin, 'admin-token-file': tokenFile } = SECTIONS[daemon?.section ?? 'serve'];
  const inFile = resolveWithFile({ admin, 'admin-token-file': tokenFile }, [], daemon);
  return {
    admin: values.admin ?? inFile.admin,
    tokenPath: values['admin-token-file'] ?? inFile['admin-token-file'],
  };
}

export function adminClientOf(values: Values<typeof ACCESS_SETTINGS>): AdminClient {
  const { admin, tokenPath } = accessOf(values);
  return new AdminClient(admin, readAdminToken(tokenPath));
}

/** Status needs no token, and whoever asks for it may have no right to that file. */
export function statusClientOf(values: Values<typeof ADMIN_SETTINGS>): AdminClient {
  return new AdminClient(accessOf(values).admin);
}
