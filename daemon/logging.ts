import { type DestinationStream, pino } from 'pino';
import type { History } from '../admin/history.js';
import type { Logger } from '../src/host/host.js';
import { printable, redact } from '../src/util/redact.js';
import type { DaemonValues } from './trust.js';

type LogSettings = Pick<DaemonValues, 'log-level' | 'log-format'>;

export interface Log extends Logger {
  /** For one volume among several. */
  about(volume: string): Logger;
}

async function textStream(): Promise<DestinationStream> {
  const { prettyFactory } = await import('pino-pretty');
  const prettify = prettyFactory({
    colorize: process.stderr.isTTY === true && !process.env.NO_COLOR,
    translateTime: 'SYS:HH:MM:ss',
    ignore: 'volume',
    messageFormat: ({ volume, msg }) => printable([volume, msg].filter(Boolean).map(String).join(': ')),
  });
  return { write: (line) => process.stderr.write(prettify(line)) };
}

/** Logs to standard error, and to the recent events of `history`. */
export async function openLog(settings: LogSettings, history?: History): Promise<Log> {
  const format = settings['log-format'];
  const asText = format === 'text' || (format === 'auto' && process.stderr.isTTY);
  const output = pino(
    {
      level: settings['log-level'],
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    asText ? await textStream() : process.stderr,
  );
  const loggerOf = (volume?: string): Logger => {
    const at = (level: keyof Logger) => (message: string) => {
      const safe = redact(message);
      output[level]({ volume }, safe);
      if (level !== 'debug') history?.note(level, volume === undefined ? safe : `${volume}: ${safe}`);
    };
    return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
  };
  return { ...loggerOf(), about: loggerOf };
}
