import { spawn } from 'node:child_process';

/**
 * Runs an operator's command, and resolves to how it failed, if it did. Facts reach the shell in variables alone,
 * since peers may have sent them. Its output is dropped: it may hold a password.
 */
export function runShell(
  command: string,
  facts: Record<string, string>,
  timeoutMs: number,
): Promise<string | undefined> {
  const env = { ...process.env };
  for (const [name, value] of Object.entries(facts)) env[name] = value.replaceAll('\0', '');
  return new Promise((resolve) => {
    const child = spawn('/bin/sh', ['-c', command], { env, stdio: 'ignore', detached: true });
    child.on('error', (error) => resolve(`could not start (${error.message})`));
    const { pid } = child;
    if (pid === undefined) return;
    const timer = setTimeout(() => {
      resolve(`took over ${timeoutMs / 1000} s`);
      try {
        process.kill(-pid, 'SIGKILL');
      } catch {
        // It has just ended, or runs as another user.
      }
    }, timeoutMs);
    child.on('exit', (code, signal) => {
      clearTimeout(timer);
      resolve(code === 0 ? undefined : signal ? `was killed by ${signal}` : `exited ${code}`);
    });
  });
}
