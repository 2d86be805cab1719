import { NbdDevices } from '../../daemon/attach/devices.js';
import { toggle } from '../../settings/kinds.js';
import { nbdDevice } from '../../settings/schema.js';
import { required, withDefault } from '../../settings/setting.js';
import { BelayError, refuse } from '../../src/errors.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    device: required(nbdDevice, 'The /dev/nbdN to detach'),
    force: withDefault(toggle, false, 'Detach it even if it is mounted; what it has not written yet is lost'),
  },
  positionals: ['device'],
  async run({ device, force }) {
    if (device === 'auto') refuse('Name the device, as in `belay detach /dev/nbd0`.');
    const devices = new NbdDevices();
    devices.checkReady();
    if (!devices.isConnected(device)) return console.log(`${device} is not attached.`);
    await devices.disconnect(device, force).catch((error: unknown) => {
      if (!(error instanceof BelayError) || force) throw error;
      throw new BelayError(
        error.code,
        `${error.message} With --force it goes anyway, and its unwritten data is lost.`,
      );
    });
    console.log(`Detached ${device}.`);
  },
});
