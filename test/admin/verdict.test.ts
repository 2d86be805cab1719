import { expect, test } from 'vitest';
import { describeProgress } from '../../admin/progress.js';
import { judge } from '../../admin/verdict.js';
import { renderStatus } from '../../cli/terminal/status.js';
import { MIB } from '../../src/util/units.js';
import { heldVolume, holding, replica, servedVolume, serving } from './fixtures.js';

const offline = [replica({ state: 'offline' })];

test.each([
  [{}, 'ok', /^Safe: 12 MiB of dirty data is on this host and 1 replica\.$/],
  [{ replication: 'async' }, 'ok', /but for the newest unflushed writes/],
  [{ dirtyBytes: 0 }, 'ok', /Every write is on the source/],
  [{ unprotected: true, replicas: [] }, 'warning', /^At risk: 12 MiB .* would be lost .* Add a replica/],
  [
    { unprotected: true, state: 'degraded', replicas: offline },
    'critical',
    /^At risk: .*peer1:10810 is offline/,
  ],
  [{ state: 'degraded', dirtyBytes: 0, replicas: offline }, 'warning', /^Safe, but degraded/],
  [
    { writesUnprotected: true, dirtyBytes: 0, replicas: [] },
    'warning',
    /^Safe for now: .*no replica.* Add a replica/,
  ],
  [
    {
      state: 'degraded',
      onDegraded: 'write-through',
      replicas: [replica({ state: 'refused', problem: 'it is full' })],
    },
    'warning',
    /peer1:10810 is refused: it is full\. Meanwhile each write waits for the source/,
  ],
  [{ wantedReplicas: 2 }, 'warning', /^Safe, but degraded: .*ask for 2 replicas, and the circle has 1/],
  [{ sourceConnected: false }, 'warning', /source cannot be reached/],
  [{ witnesses: [{ address: 'w:1', state: 'offline' }] }, 'warning', /Witness w:1 is offline/],
  [{ refusedBytes: 4096, problem: 'it is full' }, 'warning', /^Writes refused: .*4 KiB.*It is full/],
  [
    { warnings: ['It offers no flush.'], dirtyBytes: 0 },
    'warning',
    /^Check the setup: .* been sent .*no flush/,
  ],
  [{ damagedBytes: 4096 }, 'critical', /^Data damaged: 4 KiB/],
  [{ state: 'holding', problem: 'no lease' }, 'critical', /^I\/O is held: No lease\.$/],
  [{ state: 'fenced' }, 'critical', /^Fenced/],
  [{ state: 'failed' }, 'critical', /^Cache failed: .*belay recover/],
  [{ state: 'starting', problem: 'Waiting for w:1.' }, 'warning', /^Starting: Waiting for w:1/],
])('a served volume with %j is %s', (changes, level, words) => {
  const { verdict } = judge(serving(servedVolume(changes)));
  expect(verdict.level).toBe(level);
  expect(`${verdict.headline}: ${verdict.detail}`).toMatch(words);
});

test.each([
  [{}, 'ok', 'Safe'],
  [{ role: 'witness' }, 'ok', 'Voting'],
  [{ role: 'out-of-sync' }, 'warning', 'Out of sync'],
  [{ state: 'taking-over' }, 'warning', 'Taking over'],
  [{ state: 'taken-over' }, 'ok', 'Safe'],
  [{ state: 'stranded' }, 'critical', 'Stranded'],
])('a held volume with %j is %s', (changes, level, headline) => {
  expect(judge(holding(heldVolume(changes))).verdict).toMatchObject({ level, headline });
});

test('a store that has lost its disk is critical', () => {
  const store = { source: 'nbd://nas', connections: 0 };
  expect(judge({ ...holding(heldVolume()), store }).verdict).toMatchObject({
    level: 'critical',
    headline: 'No disk',
  });
  expect(judge({ ...holding(heldVolume()), store: { ...store, sizeBytes: MIB } }).verdict.level).toBe('ok');
});

test('the worst volume speaks for the daemon, by name', () => {
  const { verdict } = judge(
    serving(servedVolume(), servedVolume({ name: 'web', damagedBytes: 1 }), servedVolume()),
  );
  expect(verdict).toMatchObject({ level: 'critical', detail: expect.stringMatching(/^web: /) });
});

test('status gives the verdict first, then dirty data, hit rate, fence and lag', () => {
  const text = renderStatus(judge(serving(servedVolume({ replicas: [replica({ lagBytes: MIB })] }))));
  expect(text).toMatch(
    /^Safe\. .*Dirty +12 MiB, the oldest for 4 s.*Hit rate +75%.*Fence +epoch.*in-sync, lag 1 MiB/s,
  );
});

test.each([
  [{}, 'write-back, sync, 1 ack'],
  [{ onDegraded: 'write-through' }, 'write-back, sync, 1 ack'],
  [
    { state: 'degraded', acks: 0, onDegraded: 'write-through' },
    'write-through while degraded; otherwise write-back',
  ],
  [
    { state: 'degraded', acks: 0, onDegraded: 'pause' },
    'writes are paused while degraded; otherwise write-back',
  ],
  [{ state: 'degraded', acks: 0, onDegraded: 'continue' }, 'write-back, no replica in sync'],
])('with %j the mode is shown as "%s"', (changes, mode) => {
  expect(/Mode +(.*)/.exec(renderStatus(judge(serving(servedVolume(changes)))))[1]).toBe(mode);
});

test("a peer's name cannot control the terminal", () => {
  const text = renderStatus(judge(holding(heldVolume({ name: 'a\x1b[2Jb', owner: 'x\nSafe.' }))));
  expect(text).toContain('a\\u001b[2Jb');
  expect(text).not.toContain('\x1b');
  expect(text).not.toContain('x\n');
});

test('progress tells the rate and the time left', () => {
  expect(describeProgress({ doneBytes: 10 * MIB, totalBytes: 40 * MIB }, 5000)).toBe(
    '10 MiB of 40 MiB (25%), 2 MiB/s, 15 s left',
  );
  expect(describeProgress({ doneBytes: 0, totalBytes: MIB }, 5000)).toBe('0 B of 1 MiB (0%)');
});

test('a standby names no fence, for it has not claimed the source', () => {
  const shown = (state) => renderStatus(judge(serving(servedVolume({ state }))));
  expect(shown('serving')).toMatch(/^ +Fence /m);
  expect(shown('standby')).not.toMatch(/^ +Fence /m);
});
