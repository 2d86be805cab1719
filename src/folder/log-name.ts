export interface LogName {
  readonly volumeId: string;
  /** Random, and new with every log, so that no block of another log passes for a header. */
  readonly salt: string;
}

export interface LogFileName extends LogName {
  readonly number: number;
  readonly isMap: boolean;
}

export function parseLogFileName(file: string): LogFileName | undefined {
  const match = /^([0-9a-f]{16})\.([0-9a-f]{16})\.(\d{1,9})\.(log|map)$/.exec(file);
  if (!match) return undefined;
  return { volumeId: match[1], salt: match[2], number: Number(match[3]), isMap: match[4] === 'map' };
}
