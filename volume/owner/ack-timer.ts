/** An answer is late at this many times the usual wait plus its spread. */
const SLACK = 4;

/** Tells when a replica is too slow, by how long it usually takes. The estimate is TCP's (RFC 6298). */
export class AckTimer {
  private meanMs = 0;
  private deviationMs = 0;
  private sinceMs: number | undefined;
  private waitedMs = 0;

  /** Something was sent that wants an answer. */
  expect(nowMs: number): void {
    this.sinceMs ??= nowMs;
  }

  answered(nowMs: number, expectsMore: boolean): void {
    if (this.sinceMs !== undefined) {
      const tookMs = nowMs - this.sinceMs;
      this.deviationMs += (Math.abs(tookMs - this.meanMs) - this.deviationMs) / 4;
      this.meanMs += (tookMs - this.meanMs) / 8;
    }
    this.reset();
    if (expectsMore) this.sinceMs = nowMs;
  }

  reset(): void {
    this.sinceMs = undefined;
    this.waitedMs = 0;
  }

  /** Counts ticks rather than time, so that a pause of this process is not blamed on the replica. */
  isLateAfter(tickMs: number, leastMs: number, mostMs: number): boolean {
    if (this.sinceMs === undefined) return false;
    this.waitedMs += tickMs;
    return this.waitedMs > Math.max(leastMs, Math.min(mostMs, SLACK * (this.meanMs + 4 * this.deviationMs)));
  }
}
