import type { FleetReport, Report, Verdict } from '../../admin/report.js';
import { type Fact, factsOfDaemon, factsOfHeld, factsOfServed, tablesOfFleet } from '../../admin/wording.js';
import type { VolumeStatus } from '../../src/control/status.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import { emphasise, factLines, tableLines } from './output.js';

function verdictLine({ level, headline, detail }: Verdict): string {
  return `${emphasise(`${headline}.`, level)} ${printable(detail)}`.trim();
}

function circleOf({ replicas, witnesses }: VolumeStatus): Fact[] {
  return [
    ...replicas.map(({ address, state, lagBytes, source, problem, standby }): Fact => [
      standby ? 'Standby' : 'Replica',
      `${address}: ${state}, lag ${formatBytes(lagBytes)}, source ${source}${problem ? `. ${problem}` : ''}`,
    ]),
    ...witnesses.map(({ address, state }): Fact => ['Witness', `${address}: ${state}`]),
  ];
}

/** The first line answers "is my data safe?". */
export function renderStatus(report: Report): string {
  const { verdict, volumes, target, role, host, addresses, diskIo } = report;
  const blocks = [
    ...volumes.map((volume) => ({ ...volume, facts: [...factsOfServed(volume), ...circleOf(volume)] })),
    ...(target?.volumes ?? []).map((volume) => ({ ...volume, facts: factsOfHeld(volume) })),
  ];
  const daemon: Fact[] = [
    ...(addresses.nbd ? [['NBD', addresses.nbd] as const] : []),
    ...(addresses.peer ? [['Peers', addresses.peer] as const] : []),
    ...factsOfDaemon(report),
    ...(diskIo
      ? [['Disk I/O', diskIo.reason ? `thread pool, not io_uring: ${diskIo.reason}` : 'io_uring'] as const]
      : []),
  ];
  return [
    [verdictLine(verdict)],
    ...blocks.map((block) => [
      `Volume ${emphasise(printable(block.name))}`,
      ...(blocks.length > 1 ? [`  ${verdictLine(block.verdict)}`] : []),
      ...factLines(block.facts),
    ]),
    [`belay ${role} on ${printable(host)}`, ...factLines(daemon)],
  ]
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}

export function renderFleet(report: FleetReport): string {
  const tables = tablesOfFleet(report).map(({ columns, rows }) =>
    tableLines([columns, ...rows.map(({ cells }) => cells)])
      .map((line, at) =>
        at === 0 || rows[at - 1].level === 'ok' ? line : emphasise(line, rows[at - 1].level),
      )
      .join('\n'),
  );
  return [verdictLine(report.verdict), ...tables].join('\n\n');
}
