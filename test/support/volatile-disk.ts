import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { scratchFolder } from './nbdkit.js';

/** A real ext4 on a loop device, whose power can be cut. It needs root, mke2fs and losetup. */
export class VolatileDisk {
  readonly path = scratchFolder();
  private image = join(scratchFolder(), 'disk');

  constructor() {
    execFileSync('mke2fs', ['-q', '-t', 'ext4', this.image, '128M'], { stdio: 'pipe' });
    this.mount();
    onTestFinished(() => void execFileSync('umount', ['--lazy', this.path]));
  }

  /** What was not synced is still in memory, so a copy of the device lacks it. Its users must have ended. */
  cutPower() {
    execFileSync('cp', ['--sparse=always', this.image, (this.image += '+')]);
    execFileSync('umount', ['--lazy', this.path]);
    this.mount();
  }

  private mount() {
    // Otherwise the journal commits by itself, and closing a rewritten file writes it out.
    execFileSync('mount', ['-o', 'loop,commit=600,noauto_da_alloc', this.image, this.path]);
  }
}
