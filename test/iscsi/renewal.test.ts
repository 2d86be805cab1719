import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { Trust } from '../../daemon/trust.js';
import { resolveSettings } from '../../settings/layers.js';
import { SERVE_SETTINGS } from '../../settings/schema.js';
import { connectorOf } from '../../sources/connect.js';
import { recordingLogger } from '../nbd/rig.js';
import { scratchFolder } from '../support/nbdkit.js';
import { open, startTgt, withTgt } from './support.js';

withTgt('a CHAP password that is read again serves later connections', async () => {
  const tgt = await startTgt();
  await tgt.addAccount('alice', 'the-second-password');
  const path = join(scratchFolder(), 'password');
  writeFileSync(path, 'the-first-password', { mode: 0o600 });
  const values = resolveSettings(SERVE_SETTINGS, [{ values: { 'source-password-file': path }, folder: '/' }]);
  const trust = new Trust(values);
  const connector = connectorOf(tgt.uri.replace('//', '//alice@'), trust.sources, recordingLogger());
  await expect(connector.open()).rejects.toThrow(/refused CHAP user/);
  writeFileSync(path, 'the-second-password');
  const { steps, needsRestart } = trust.planRenewal(values);
  for (const step of steps) await step.apply();
  expect([steps.length, needsRestart]).toEqual([1, []]);
  await open(connector);
});
