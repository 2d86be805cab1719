import type { CertificateStatus, Level } from './report.js';
import { counted } from './wording.js';

const DAY_MS = 24 * 3600 * 1000;
export const EXPIRY_WARNING_MS = 30 * DAY_MS;

export interface Finding {
  readonly level: Level;
  readonly message: string;
}

/** Open connections outlive a certificate, so nothing else shows that the next one would be refused. */
export function certificateFindings(certificates: readonly CertificateStatus[], wallMs: number): Finding[] {
  return certificates.flatMap(({ path, expiresWallMs, problem }) => {
    const findings: Finding[] = problem ? [{ level: 'warning', message: problem }] : [];
    const leftMs = expiresWallMs - wallMs;
    if (leftMs > EXPIRY_WARNING_MS) return findings;
    const date = new Date(expiresWallMs).toISOString().slice(0, 10);
    const when =
      leftMs > 0
        ? `expires on ${date}, within ${counted(Math.ceil(leftMs / DAY_MS), 'day')}`
        : `expired on ${date}, so new connections and takeovers fail`;
    const message = `The certificate in ${path} ${when}. Replace the file: a running daemon takes it up by itself.`;
    return [{ level: leftMs > 0 ? 'warning' : 'critical', message }, ...findings];
  });
}
