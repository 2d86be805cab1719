import { counted, type Fact } from '../../admin/wording.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import type { FolderReport, LogReport, VolumeReport } from '../../volume/offline/inspect.js';
import { emphasise, factLines } from './output.js';

function factsOfVolume({ state, epoch, source, owner, voters, inSync, unprotected }: VolumeReport): Fact[] {
  return [
    ['State', `${state}, epoch ${epoch}${unprotected ? ', unprotected' : ''}`],
    ['Source', source],
    ['Replicator', owner ?? 'none yet'],
    ['Voters', voters.join(', ') || 'none'],
    ['In sync', inSync.join(', ') || 'none'],
  ];
}

function factsOfLog(log: LogReport): Fact[] {
  const times = [log.oldestWriteMs, log.newestWriteMs].flatMap((ms) =>
    ms ? new Date(ms).toISOString() : [],
  );
  const remarks = [
    times.length > 0 && (['Written', times.join(' to ')] as const),
    log.damagedRecords > 0 && (['Damaged', counted(log.damagedRecords, 'record')] as const),
    log.missingRecords > 0 && (['Missing', counted(log.missingRecords, 'record')] as const),
    log.setAside && (['Set aside', 'the volume went on without this log'] as const),
    log.mayLackTail && (['Rebooted', 'writes that were not flushed may be missing'] as const),
  ];
  return [
    ['Dirty', formatBytes(log.dirtyBytes)],
    ['Newest', `epoch ${log.tailEpoch}, record ${log.tail}; clean up to record ${log.mark}`],
    ...remarks.filter((remark) => remark !== false),
  ];
}

export function renderFolder({ path, role, volumes, logs }: FolderReport): string {
  const dirtyBytes = logs.reduce((sum, log) => sum + (log.setAside ? 0 : log.dirtyBytes), 0);
  const what = role ? `is a ${role} folder` : 'has a damaged catalog';
  return [
    [
      `${printable(path)} ${what}, with ${dirtyBytes > 0 ? formatBytes(dirtyBytes) + ' of' : 'no'} dirty data.`,
    ],
    ...volumes.map((volume) => [
      `Volume ${emphasise(printable(volume.name))}`,
      ...factLines(factsOfVolume(volume)),
    ]),
    ...logs.map((log) => [
      `Log ${log.id} of ${printable(log.name ?? log.volumeId)}`,
      ...factLines(factsOfLog(log)),
    ]),
  ]
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}
