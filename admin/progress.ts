import type { Progress } from '../src/control/status.js';
import { formatBytes } from '../src/util/units.js';
import { formatDuration, formatShare } from './wording.js';

const REDRAW_MS = 200;
const LOG_PERIOD_MS = 5000;
const CLEAR_LINE = '\r\x1b[K';

export function describeProgress({ doneBytes, totalBytes }: Progress, elapsedMs: number): string {
  const done = `${formatBytes(doneBytes)} of ${formatBytes(totalBytes)} (${formatShare(doneBytes, totalBytes)})`;
  if (doneBytes === 0) return done;
  const bytesPerMs = doneBytes / elapsedMs;
  return `${done}, ${formatBytes(bytesPerMs * 1000)}/s, ${formatDuration((totalBytes - doneBytes) / bytesPerMs)} left`;
}

/** Passes a description on, now and then. */
export function progressReporter(
  show: (line: string) => void,
  periodMs = LOG_PERIOD_MS,
): (progress: Progress) => void {
  const startMs = performance.now();
  let shownMs = startMs;
  return (progress) => {
    if (performance.now() - shownMs < periodMs) return;
    shownMs = performance.now();
    show(describeProgress(progress, shownMs - startMs));
  };
}

/** Shows progress on standard error: one line that is redrawn on a terminal, and a line now and then elsewhere. */
export function withProgress<Result>(
  label: string,
  work: (onProgress: (progress: Progress) => void) => Promise<Result>,
): Promise<Result> {
  if (!process.stderr.isTTY) return work(progressReporter((line) => console.error(`${label}: ${line}`)));
  const redraw = (line: string): void => void process.stderr.write(CLEAR_LINE + line);
  return work(progressReporter((line) => redraw(`${label}: ${line}`), REDRAW_MS)).finally(() => redraw(''));
}
