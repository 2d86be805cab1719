import { judgeFleet } from '../../admin/fleet.js';
import type { Verdict } from '../../admin/report.js';
import { LEVELS } from '../../admin/verdict.js';
import { readFleet } from '../../fleet/overview.js';
import { openEtcd } from '../../settings/etcd.js';
import { ETCD_SETTINGS } from '../../settings/fleet.js';
import { toggle } from '../../settings/kinds.js';
import { withDefault } from '../../settings/setting.js';
import { BelayError } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import { systemClock } from '../../src/system/clock.js';
import { ADMIN_SETTINGS, statusClientOf } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';
import { daemonsIn, resolveWithFile } from '../support/daemon-file.js';
import { plainLogger } from '../terminal/output.js';
import { renderFleet, renderStatus } from '../terminal/status.js';

/** After 0, 1 and 2 for the levels, as monitoring plugins have it. */
const EXIT_UNKNOWN = 3;
const WATCH_PERIOD_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

export default defineCommand({
  settings: {
    ...ADMIN_SETTINGS,
    json: withDefault(toggle, false, 'Print JSON'),
    watch: withDefault(toggle, false, 'Print it again every second'),
    ...ETCD_SETTINGS,
    // Not from its variable, or a host in a fleet could never show its own daemon.
    etcd: {
      ...ETCD_SETTINGS.etcd,
      ambient: false,
      summary: "A member of a fleet's etcd: show the whole fleet",
    },
  },
  // A monitor would take 2 for data at risk.
  badSettingExit: EXIT_UNKNOWN,
  async run(values, { layers }) {
    const { json, watch } = values;
    const etcd = openEtcd({
      ...resolveWithFile(ETCD_SETTINGS, layers, daemonsIn(values).at(0)),
      etcd: values.etcd,
    });
    const client = statusClientOf(values);
    const read = async (): Promise<{ report: { verdict: Verdict }; text: string }> => {
      if (etcd) {
        const report = judgeFleet(await readFleet(etcd));
        return { report, text: renderFleet(report) };
      }
      const report = await client.status();
      return { report, text: renderStatus(report) };
    };
    const show = async (): Promise<number> => {
      const outcome = await read().catch((error: unknown) => {
        if (error instanceof BelayError) return error;
        throw error;
      });
      if (watch && !json) process.stdout.write(process.stdout.isTTY ? CLEAR_SCREEN : '\n');
      if (outcome instanceof BelayError) {
        plainLogger.error(outcome.message);
        return EXIT_UNKNOWN;
      }
      const { report, text } = outcome;
      console.log(json ? JSON.stringify(report, undefined, watch ? 0 : 2) : text);
      return LEVELS.indexOf(report.verdict.level);
    };
    let watching = watch;
    process.stdout.on('error', () => (watching = false));
    for (;;) {
      const code = await show();
      if (!watching) return code;
      await sleep(systemClock, WATCH_PERIOD_MS);
    }
  },
});
