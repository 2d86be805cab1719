import { expect, test } from 'vitest';
import { Ledger } from './ledger.js';

test('the ledger takes an unanswered write either way, and no stale or misplaced block', async () => {
  const ledger = new Ledger(4);
  const sent = [];
  await ledger.write(1, 1, async (data) => void sent.push(data));
  await ledger.write(1, 1, async (data) => void sent.push(data));
  await ledger.write(1, 1, (data) => Promise.reject(new Error(String(sent.push(data))))).catch(() => {});
  const [stale, acknowledged, unanswered] = sent.map((data) => ledger.faultIn(1, data));
  expect([acknowledged, unanswered, ledger.faultIn(0, Buffer.alloc(4096))]).toEqual([
    undefined,
    undefined,
    undefined,
  ]);
  expect(stale).toMatch(/holds write 1, though 2/);
  expect(ledger.faultIn(1, Buffer.alloc(4096))).toMatch(/holds write 0/);
  expect(ledger.faultIn(2, sent[1])).toMatch(/nobody wrote/);
});
