import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { blast, smallFiles, stripes } from '../../models/cache/paper-workloads.js';
import { REPORTS } from '../../models/cache/report.js';
import { simulate } from '../../models/cache/simulation.js';
import { readTrace } from '../../models/cache/trace.js';
import { dealt, striped } from '../../models/cache/workload.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { LOCAL_POLICIES } from '../../src/read-cache/policy/local-policies.js';
import { KIB, MIB } from '../../src/util/units.js';
import { Rig } from '../read-cache/rig.js';
import { scratchFolder } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';

const MSR = `128166372003061629,hm,1,Read,0,8192,100
128166372013061629,hm,1,Write,65536,4096,100
128166372023061629,hm,1,Read,4096,8192,100
128166372033061629,hm,2,Read,65536,512,100
128166372043061629,hm,1,Read,65536,512,100
`;
const FIO = `fio version 2 iolog
/dev/a add
/dev/a read 0 8192
/dev/a write 65536 4096
/dev/a sync 0 0
/dev/a read 4096 8192
/dev/b read 65536 512
/dev/a read 65536 512
`;
const SCSI = `version,time,op,size,lbn
1,5633898,28,8192,0
1,5633898,2a,4096,128
1,5633899,35,0,0
1,5633899,88,8192,8
1,5633900,0x28,512,999
1,5633900,28,512,128
`;
const BLKPARSE = `Input file sda.blktrace.0 added
  8,0    0        1     0.000000000     0  C   R 4000 + 8 [0]
  8,0    0        2     0.000001000   697  A   R 0 + 16 <- (8,1) 7
  8,0    0        3     0.000002000   697  Q  RA 0 + 16 [Web Content]
  8,0    0        4     0.000003000   697  P   N [Web Content]
  8,0    0        5     0.000004000   697  D  RA 0 + 16 [Web Content]
  8,0    0        0     0.000005000     0  m   N cfq697 dispatched
  8,0    1        1     0.000006000   698  Q FWS [jbd2/sda1-8]
  8,0    1        2     0.000007000   698  Q FWFS 128 + 8 [jbd2/sda1-8]
  8,0    1        3     0.000008000   698  Q  DS 0 + 800 [fstrim]
  8,0    1        4     0.000009000   699  D   R 36 (12 01 80 00 ..) [udev]
  8,0    0        6     0.000010000   697  Q  RM 8 + 16 [a + b]
  8,16   0        1     0.000011000   697  Q   R 128 + 1 [cat]
  8,0    0        7     0.000012000   697  Q   R 128 + 1 [cat]
CPU0 (sda):
 Reads Queued:           4,       17KiB\t Writes Queued:           1,        4KiB

Throughput (R/W): 0KiB/s / 0KiB/s
Events (sda): 13 entries
Skips: 0 forward (0 -   0.0%)
`;

function traceOf(content, name = 'trace') {
  const path = join(scratchFolder(), name);
  writeFileSync(path, content);
  return readTrace(path);
}

describe('traces', () => {
  const header = 'Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n';
  test.each([
    ['MSR columns', MSR],
    ['an iolog', FIO],
    ['SCSI codes and sectors', SCSI],
    ['three columns', SCSI.replace(/^\w+,\w+,/gm, '')],
    ['the output of blkparse', BLKPARSE],
    ['blkparse with only issued requests', BLKPARSE.replace(/.* D .*\n/g, '').replaceAll(' Q ', ' D ')],
    ['a gzipped file', gzipSync(MSR), 'trace.csv.gz'],
    ['a header, a mark and CRLF', `\uFEFF${header}${MSR}`.replaceAll('\n', '\r\n')],
    ['UTF-16', Buffer.from(`\uFEFF${FIO}`, 'utf16le')],
    ['semicolons and quotes', MSR.replace(/[^,\n]+/g, '"$&"').replaceAll(',', ';')],
    ['columns in another order', (header + MSR).replace(/^(\w+),(.*)$/gm, '$2,$1')],
  ])('%s give the right counts', async (_, content, name) => {
    const result = simulate(await traceOf(content, name), { policy: 'lru', sizeBytes: MIB });
    expect(result).toMatchObject({
      reads: 4,
      readBytes: 24 * KIB,
      wholeHits: 1,
      partialHits: 1,
      coldMissRatio: 4 / 6,
    });
  });

  test.each([
    [MSR.replace('4096,8192', '-1,8192'), 'line 3: the offset "-1" is not a whole number'],
    [MSR.replace('4096,8192', '4,096,8192'), 'line 3: it has 8 columns'],
    [FIO.replace('write', 'wrote'), 'line 4: the action "wrote" is neither read nor write'],
    [FIO.replace(' 0 8192', ' 0'), 'line 3: the length "" is not a whole number'],
    [FIO.replace('8192', '99999999999'), 'line 3: a request is 1 GiB at most'],
    [MSR.replace('128166372013061629', '#REF!'), 'line 2: the timestamp "#REF!" is not a number'],
    [SCSI.replace('lbn', 'where'), 'line 1: the header has no column for the offset'],
    [SCSI.replace('2a', 'x'), 'line 3: the action "x" is neither read nor write'],
    [BLKPARSE.replace('8 + 16', '8 + x'), 'line 12: the count of sectors "x" is not a whole number'],
    [BLKPARSE.replace('0.000003000', 'soon'), 'line 5: expected an event as blkparse prints it'],
    ['\nhello\n', 'line 2: expected "fio version 2 iolog"'],
    ['x'.repeat(100_000), 'it is no trace'],
    ['', 'has no reads'],
  ])('bad trace %# is reported by line', async (content, message) => {
    await expect(traceOf(content)).rejects.toThrow(message);
  });

  testNeeding('fio')("fio's own log is read", async () => {
    const cwd = scratchFolder();
    const job = '--name=t --filename=disk --size=1M --rw=read --bs=16k --loops=2 --write_iolog=log';
    execFileSync('fio', job.split(' '), { cwd });
    const result = simulate(await readTrace(join(cwd, 'log')), { policy: 'lru', sizeBytes: MIB });
    expect(result).toMatchObject({ reads: 128, localHitRatio: 0.5 });
  });

  test('a trace can be dealt to hosts, or striped over them', async () => {
    const trace = await traceOf(`fio version 2 iolog\n${'a read 0 262144\n'.repeat(2)}`);
    expect(simulate(dealt(trace, 2), { policy: 'd-lru', sizeBytes: MIB }).peerHitRatio).toBe(0.5);
    expect(simulate(striped(trace, 2, 64 * KIB), { policy: 'c2p', sizeBytes: 128 * KIB }).wholeHits).toBe(1);
    expect(() => simulate(trace, { policy: 'c2p', sizeBytes: MIB })).toThrow('is for a striped source');
  });
});

test.each(Object.keys(LOCAL_POLICIES))(
  'under %s the simulator hits exactly as the live cache does',
  async (policy) => {
    const random = new SeededRandom(1);
    const blocks = Array.from({ length: 300 }, () => 32 * random.below(1 + random.below(60)));
    const countAt = (block) => 8 * (1 + ((block / 32) % 3));
    const rig = await Rig.start({ policy: LOCAL_POLICIES[policy], capacityBytes: MIB });
    rig.machine.disk.cachedShare = 1;
    for (const block of blocks) await rig.read(block, countAt(block));
    const lines = blocks.map((block) => `a read ${block * 4096} ${countAt(block) * 4096}`);
    const result = simulate(await traceOf(['fio version 2 iolog', ...lines].join('\n')), {
      policy,
      sizeBytes: MIB,
    });
    expect(Math.round(result.localHitRatio * result.readBytes)).toBe(rig.cache.stats().hitBytes);
  },
);

describe('the papers', () => {
  test('on a small Blast, RobinHood and C-LRU miss less than D-LRU', () => {
    const workload = blast(1, { hosts: 20, jobs: 60, files: 80, totalBytes: 60 * MIB, maxBytes: 5 * MIB });
    const results = ['robinhood', 'c-lru', 'd-lru'].map((policy) =>
      simulate(workload, { policy, sizeBytes: 3.25 * MIB }),
    );
    expect(Math.max(results[0].hotMissRatio, results[1].hotMissRatio)).toBeLessThan(results[2].hotMissRatio);
    expect(REPORTS.table(results)).toMatch(/^policy +size +local hit +peer hit/);
    expect(REPORTS.chart(results)).toMatch(/robinhood +█*▒+·+ +\d+\.\d+% cached/);
  });

  test("C2P's events cut partial misses", () => {
    const [alone, together] = ['c2p-alone', 'c2p'].map((policy) =>
      simulate(stripes(1), { policy, sizeBytes: 128 * MIB }),
    );
    expect(together.partialHits).toBeLessThan(alone.partialHits);
  });

  test('HCCache keeps small files together, and looks up less content', () => {
    const [lru, hccache] = ['lru', 'hccache'].map((policy) =>
      simulate(smallFiles(1, 40), { policy, sizeBytes: 32 * MIB, dedup: true }),
    );
    expect([hccache.abd, lru.abd > 2]).toEqual([1, true]);
    expect(hccache.partialHits).toBeLessThan(lru.partialHits);
    expect(hccache.contentLookups).toBeLessThan(lru.contentLookups);
  });
});
