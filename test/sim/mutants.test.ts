import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { MUTANTS, mutatedText } from './mutants.js';

test.each(MUTANTS)('rule $rule can still be broken so: $breach', (mutant) => {
  expect(() => mutatedText(mutant, fileURLToPath(new URL('../..', import.meta.url)))).not.toThrow();
});
