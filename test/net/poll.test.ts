import { expect, test } from 'vitest';
import { Poller } from '../../src/net/poll.js';

const TURN_MS = 0.01;

/** Sends requests `gapMs` apart for two seconds, and returns the share of that time spent polling. */
function pollingShare(gapMs, waitingShare = 0) {
  let nowMs = 0;
  let next;
  let turns = 0;
  const clock = { nowMs: () => nowMs, after: (_, run) => void (next = run) };
  const poller = new Poller(clock, () => nowMs * waitingShare);
  const passTime = (untilMs) => {
    while (next && nowMs < untilMs) {
      const run = next;
      next = undefined;
      nowMs += TURN_MS;
      turns++;
      run();
    }
    nowMs = Math.max(nowMs, untilMs);
  };
  while (nowMs < 2000) {
    poller.keepPolling();
    passTime(nowMs + gapMs);
  }
  passTime(nowMs + 1);
  expect(next, 'nothing is scheduled once requests stop').toBeUndefined();
  return (turns * TURN_MS) / 2000;
}

test('it polls throughout while requests follow each other closely', () => {
  expect(pollingShare(0.05)).toBeGreaterThan(0.95);
});

test('it gives up when the next request comes too late', () => {
  expect(pollingShare(0.4)).toBeLessThan(0.05);
});

test('it gives up when other processes want the core', () => {
  expect(pollingShare(0.05, 0.5)).toBeLessThan(0.1);
});
