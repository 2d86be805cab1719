import { spawn } from 'node:child_process';
import { NbdDevices } from '../../daemon/attach/devices.js';
import { becomeIoFlusher } from '../../daemon/attach/io-flusher.js';
import { Keeper } from '../../daemon/attach/keeper.js';
import { findServer } from '../../daemon/attach/kernel-socket.js';
import { checkLineage } from '../../daemon/attach/lineage.js';
import { lookAt, withRealName } from '../../daemon/attach/real-name.js';
import { address, duration, list, text, toggle } from '../../settings/kinds.js';
import { nbdDevice, SERVE_SETTINGS, TLS_SETTINGS, tlsPathsOf } from '../../settings/schema.js';
import { withDefault } from '../../settings/setting.js';
import { refuse, rethrowBug } from '../../src/errors.js';
import { defineCommand } from '../support/command.js';
import { plainLogger } from '../terminal/output.js';

export default defineCommand({
  settings: {
    device: withDefault(nbdDevice, 'auto', '/dev/nbdN, or auto for the first free one'),
    server: withDefault(
      list(address),
      [SERVE_SETTINGS.listen.fallback!],
      'The NBD address of `belay serve`; with standbys, that of every host',
    ),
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
  examples: ['sudo belay attach /dev/nbd0', 'sudo belay attach --server host1:10809 --server host2:10809'],
  async run(values) {
    const devices = new NbdDevices();
    devices.checkReady();
    if (values.foreground) await becomeIoFlusher();
    const tls = tlsPathsOf(values);
    const [first, ...alternates] = values.server;
    if (tls && alternates.length > 0) refuse('With TLS a device is never reconnected, so give one --server.');
    const asked = { address: first, name: values.name, alternates };
    const target =
      tls || (values.foreground && asked.name) ? asked : await withRealName(devices, values.device, asked);
    const device = devices.choose(values.device, target);
    if (!devices.isAttached(device, target)) {
      const found = tls ? undefined : await lookAt(target);
      await devices.connect(device, target, {
        blockBytes: Number(values['block-size']),
        timeoutMs: values.timeout,
        lineage: found?.lineage,
        address: found?.address,
        tls,
      });
    } else if (!tls && !values.foreground) {
      // The process in the background has nowhere to say why it does not reconnect.
      const offered = await findServer(target).catch(rethrowBug);
      if (offered) checkLineage(devices, device, offered.lineage, target);
    }
    if (tls) plainLogger.warn(`With TLS, ${device} will not ride out a restart of its server.`);
    const keeper = tls ? undefined : await Keeper.open(devices, device, target, plainLogger, values.timeout);
    console.log(device);
    if (!keeper) return;
    if (values.foreground) return keeper.run(plainLogger);
    // It ends by itself once the device is detached.
    const words = [
      'attach',
      device,
      ...values.server.map((server) => `--server=${server}`),
      `--timeout=${values.timeout}ms`,
      ...(target.name ? [`--name=${target.name}`] : []),
    ];
    spawn(process.execPath, [process.argv[1], ...words, '--foreground'], { detached: true, stdio: 'ignore' });
  },
});
