import { nearest } from '../src/util/suggest.js';
import { CONFIG_SETTING, SECTIONS } from './schema.js';
import { variableOf } from './setting.js';

/** Near misses alone: scripts round belay have BELAY_* variables of their own. */
export function misspeltVariables(environment: NodeJS.ProcessEnv): string[] {
  const settingKeys = [CONFIG_SETTING, ...Object.values(SECTIONS)].flatMap((settings) =>
    Object.keys(settings),
  );
  // BELAY_DISK_IO is no setting: the disk layer reads it itself.
  const keys = [...settingKeys, 'disk-io'];
  return Object.keys(environment).flatMap((name) => {
    const near = name.startsWith('BELAY_') ? nearest(name.slice('BELAY_'.length), keys) : undefined;
    return near && variableOf(near) !== name ? [`${name} is ignored. Did you mean ${variableOf(near)}?`] : [];
  });
}
