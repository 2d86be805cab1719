import { DEFAULT_COPIES, MAX_COPIES } from '../../fleet/limits.js';
import { type Balance, type FleetModel, simulatePlacement } from '../../models/placement.js';
import { count, duration, size, toggle } from '../../settings/kinds.js';
import { optional, withDefault } from '../../settings/setting.js';
import { VOLUME_DEFAULTS } from '../../src/control/settings.js';
import { refuse } from '../../src/errors.js';
import { formatBytes, GIB, MIB } from '../../src/util/units.js';
import { defineCommand } from '../support/command.js';
import { printJson, tableLines } from '../terminal/output.js';

const MAX_VOLUMES = 1_000_000;

const figure = (number: number): string => String(Number(number.toFixed(number < 100 ? 2 : 0)));

function balanceRow(label: string, { mean, deviation, least, most }: Balance): string[] {
  return [label, ...[mean, deviation, least, most].map(figure)];
}

export default defineCommand({
  // prettier-ignore
  settings: {
    hosts: withDefault(count(2, 100_000), 10_000, 'Each serves volumes, and is a peer'),
    volumes: withDefault(count(1, 100), 1, 'How many each host serves'),
    copies: withDefault(count(1, MAX_COPIES), DEFAULT_COPIES, 'How many replicas each volume wants'),
    zones: withDefault(count(1, 1000), 3, 'How many zones the hosts are spread over'),
    capacity: withDefault(size(MIB), 16 * GIB, "Each peer's room for copies"),
    dirty: withDefault(size(), 512 * MIB, "Each volume's dirty data"),
    'heartbeat-timeout': withDefault(duration(200), VOLUME_DEFAULTS.heartbeatTimeoutMs, 'It sets the rate of heartbeats'),
    churn: optional(count(1, 100_000), 'How many hosts exit, and then how many join; unset, 1%'),
    seed: withDefault(count(0, 2 ** 32 - 1), 1, 'The same seed gives the same figures'),
    json: withDefault(toggle, false, 'Print JSON'),
  },
  examples: ['belay simulate placement --hosts 500 --volumes 8 --zones 5'],
  async run(values) {
    const { hosts, volumes, copies, zones, seed, churn = Math.ceil(hosts / 100) } = values;
    if (churn >= hosts) refuse('--churn must be less than --hosts.');
    if (hosts * volumes > MAX_VOLUMES)
      refuse(`Simulate ${MAX_VOLUMES} volumes at most. Lower --hosts or --volumes.`);
    const model: FleetModel = {
      hosts,
      volumesPerHost: volumes,
      copies,
      zones,
      churn,
      seed,
      capacityBytes: values.capacity,
      dirtyBytes: values.dirty,
      heartbeatTimeoutMs: values['heartbeat-timeout'],
    };
    const findings = await simulatePlacement(model);
    if (values.json) return printJson({ model, ...findings });
    const { balance, flaws, exit, join, requests } = findings;
    const lines = [
      `${hosts} hosts in ${zones} zones serve ${hosts * volumes} volumes, each with ${copies} copies of ${formatBytes(values.dirty)}.\n`,
      ...tableLines([
        ['Copies on a peer', 'mean', 'deviation', 'least', 'most'],
        balanceRow('as first placed', balance.placed),
        balanceRow('after reviews', balance.reviewed),
        balanceRow('if placed at random', balance.random),
      ]),
      `\nAn exit moves ${figure(exit.copies)} copies (${formatBytes(Math.round(exit.bytes))}), and later reviews ${figure(exit.laterCopies)} more. Mean of ${churn}.`,
      `A join draws ${figure(join.copies)} copies (${formatBytes(Math.round(join.bytes))}), and ${figure(join.otherCopies)} move between other peers.`,
      `Volumes short of copies: ${flaws.short}. With two on one host: ${flaws.sameHost}. In too few zones: ${flaws.crowdedZone}.\n`,
      ...tableLines([
        ['etcd requests at rest', 'a second'],
        ['heartbeats (reads)', figure(requests.pulses)],
        ['registrations (renewals, reads)', figure(requests.registrations)],
        ['reviews (reads)', figure(requests.reviews)],
        ['changes of free space (writes)', `0 to ${figure(requests.writesAtMost)}`],
      ]),
    ];
    console.log(lines.join('\n'));
  },
});
