import { randomBytes } from 'node:crypto';
import type { Random } from '../host/host.js';

export const systemRandom: Random = {
  fraction: () => Math.random(),
  id: () => randomBytes(8).toString('hex'),
};
