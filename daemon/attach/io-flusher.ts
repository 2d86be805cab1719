import { hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import { loadLibc } from './libc.js';

const PR_SET_IO_FLUSHER = 57;
const PR_GET_IO_FLUSHER = 58;
const F_SETFD = 2;

/**
 * Tells the kernel that this process is in the path of block I/O, so that its allocations never wait for
 * pages that only it can write out. The mark is per thread and inherited, and Node's threads exist by now:
 * so this sets it and executes the same command again, in the same process. Call it before opening anything.
 * Returns nothing once the mark is set, or else why it cannot be.
 */
export async function becomeIoFlusher(): Promise<string | undefined> {
  try {
    const libc = await loadLibc();
    const prctl = libc('int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)');
    if (prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) === 1) return undefined;
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
    // Node marks its standard streams close-on-exec.
    for (const descriptor of [0, 1, 2]) libc('int fcntl(int, int, int)')(descriptor, F_SETFD, 0);
    const words = [process.execPath, ...process.execArgv, ...process.argv.slice(1), null];
    libc('int execv(const char *, const char **)')(process.execPath, words);
  } catch (error) {
    rethrowBug(error);
    if (hasCode(error, 'EPERM')) return 'This process lacks CAP_SYS_RESOURCE: run it as root, or grant that.';
    if (hasCode(error, 'EINVAL')) return 'The guard needs Linux 5.6 or later.';
    return messageOf(error);
  }
}
