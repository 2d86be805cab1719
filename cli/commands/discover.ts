import type { Fact } from '../../admin/wording.js';
import { discover, type FoundDisk, type FoundTarget } from '../../iscsi/discover.js';
import { text, toggle } from '../../settings/kinds.js';
import { CHAP_SETTINGS } from '../../settings/schema.js';
import { required, withDefault } from '../../settings/setting.js';
import { readChapPasswords } from '../../settings/source-credentials.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import { defineCommand } from '../support/command.js';
import { emphasise, factLines, printJson } from '../terminal/output.js';

function describeDisk({ sizeBytes, sectorBytes, model, reservation }: FoundDisk): string {
  const facts = [formatBytes(sizeBytes), `${sectorBytes}-byte sectors`, model];
  if (reservation) {
    const { key, epoch } = reservation;
    facts.push(epoch === undefined ? `reserved with key ${key}` : `reserved by belay in epoch ${epoch}`);
  }
  return facts.filter(Boolean).join(', ');
}

function describeTarget({ name, portals, disks, problems }: FoundTarget): string {
  const facts: Fact[] = [
    ...portals.map((portal): Fact => ['Portal', portal]),
    ...disks.flatMap((disk): Fact[] => [
      [`LUN ${disk.lun}`, describeDisk(disk)],
      ['', disk.uri],
    ]),
    ...problems.map((problem): Fact => ['Problem', problem]),
  ];
  if (disks.length + problems.length === 0) facts.push(['Disks', 'none']);
  return [emphasise(printable(name)), ...factLines(facts)].join('\n');
}

export default defineCommand({
  settings: {
    portal: required(text('URI'), 'The portal: iscsi://[USER@]HOST[:PORT]'),
    json: withDefault(toggle, false, 'Print JSON'),
    ...CHAP_SETTINGS,
  },
  positionals: ['portal'],
  examples: ['belay discover iscsi://san'],
  async run(values) {
    const targets = await discover(values.portal, { ...readChapPasswords(values), env: process.env });
    if (values.json) printJson({ targets });
    else if (targets.length > 0) console.log(targets.map(describeTarget).join('\n\n'));
    else console.log('The portal shows this host no targets. Check its access lists.');
    return targets.some(({ problems }) => problems.length > 0) ? 1 : 0;
  },
});
