import { AdminClient } from '../../admin/client.js';
import { text } from '../../settings/kinds.js';
import { COMMON_SETTINGS, SERVE_SETTINGS } from '../../settings/schema.js';
import { readAdminToken } from '../../settings/secret-file.js';
import { ambient, optional, type Values } from '../../settings/setting.js';

export const ADMIN_SETTING = {
  admin: ambient({ ...SERVE_SETTINGS.admin, summary: "The daemon's admin port" }),
};

/** For the commands that change something through the admin port. */
export const ACCESS_SETTINGS = { ...ADMIN_SETTING, 'admin-token-file': COMMON_SETTINGS['admin-token-file'] };

export const CHANGE_SETTINGS = {
  ...ACCESS_SETTINGS,
  name: optional(text('NAME'), 'The volume, if the daemon serves several'),
};

export function adminClientOf(values: Values<typeof ACCESS_SETTINGS>): AdminClient {
  return new AdminClient(values.admin, readAdminToken(values['admin-token-file']));
}
