import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Trust } from '../../daemon/trust.js';
import { scratchFolder } from '../support/nbdkit.js';

test('a reload forgets the pre-shared key of a user who has left the file', async () => {
  const path = join(scratchFolder(), 'psk');
  const allow = (...users) =>
    writeFileSync(path, users.map((user) => `${user}:${'ab'.repeat(32)}\n`).join(''), { mode: 0o600 });
  const values = { 'psk-file': path, admin: '127.0.0.1:0', etcd: [] };
  allow('old', 'new');
  const trust = new Trust(values);
  const { psk } = trust.sources;
  allow('new');
  for (const step of trust.planRenewal(values).steps) await step.apply();
  expect([...psk.keys()]).toEqual(['new']);
});
