import { spawn } from 'node:child_process';
import { NbdDevices } from '../../daemon/attach/devices.js';
import { becomeIoFlusher } from '../../daemon/attach/io-flusher.js';
import { Keeper } from '../../daemon/attach/keeper.js';
import { negotiate } from '../../daemon/attach/kernel-socket.js';
import { checkLineage } from '../../daemon/attach/lineage.js';
import { lookAt, withRealName } from '../../daemon/attach/real-name.js';
import { address, duration, text, toggle } from '../../settings/kinds.js';
import { nbdDevice, SERVE_SETTINGS, TLS_SETTINGS, tlsPathsOf } from '../../settings/schema.js';
import { withDefault } from '../../settings/setting.js';
import { rethrowBug } from '../../src/errors.js';
import { defineCommand } from '../support/command.js';
import { plainLogger } from '../terminal/output.js';

export default defineCommand({
  settings: {
    device: withDefault(nbdDevice, 'auto', '/dev/nbdN, or auto for the first free one'),
    server: withDefault(address, SERVE_SETTINGS.listen.fallback!, 'The NBD address of `belay serve`'),
    name: withDefault(text('NAME'), '', 'The volume, if it serves several'),
    'block-size': SERVE_SETTINGS['block-size'],
    timeout: withDefault(
      duration(1000),
      30_000,
      "When the kernel sends a request again; keep it above the server's --io-timeout",
    ),
    foreground: withDefault(toggle, false, 'Reconnect from this process, not from one in the background'),
    ...TLS_SETTINGS,
  },
  positionals: ['device'],
  examples: ['sudo belay attach /dev/nbd0'],
  async run(values) {
    const devices = new NbdDevices();
    devices.checkReady();
    if (values.foreground) await becomeIoFlusher();
    const tls = tlsPathsOf(values);
    const asked = { address: values.server, name: values.name };
    const target =
      tls || (values.foreground && asked.name) ? asked : await withRealName(devices, values.device, asked);
    const device = devices.choose(values.device, target);
    if (!devices.isAttached(device, target)) {
      await devices.connect(device, target, {
        blockBytes: Number(values['block-size']),
        timeoutMs: values.timeout,
        lineage: tls ? undefined : (await lookAt(target)).lineage,
        tls,
      });
    } else if (!tls && !values.foreground) {
      // The process in the background has nowhere to say why it does not reconnect.
      const offered = await negotiate(target).catch(rethrowBug);
      if (offered) checkLineage(devices, device, offered.lineage);
    }
    if (tls) plainLogger.warn(`With TLS, ${device} will not ride out a restart of its server.`);
    const keeper = tls ? undefined : await Keeper.open(devices, device, target, plainLogger);
    console.log(device);
    if (!keeper) return;
    if (values.foreground) return keeper.run(plainLogger);
    // It ends by itself once the device is detached.
    const words = [
      'attach',
      device,
      `--server=${target.address}`,
      ...(target.name ? [`--name=${target.name}`] : []),
    ];
    spawn(process.execPath, [process.argv[1], ...words, '--foreground'], { detached: true, stdio: 'ignore' });
  },
});
