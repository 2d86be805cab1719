import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Progress } from '../src/control/status.js';
import { BelayError, type ErrorCode, messageOf, rethrowBug } from '../src/errors.js';
import { parseJson } from '../src/util/text.js';
import { formatBytes, KIB } from '../src/util/units.js';
import { Refusal } from './guard.js';

/** A change, run by `POST /NAME`. It goes on if the caller hangs up. */
export type Action = (
  request: Readonly<Record<string, unknown>>,
  onProgress: (progress: Progress) => void,
) => unknown;

/** The reply is one of these a line: any number of the first, then one of the others. Blank lines mean "still at it". */
export type ActionLine =
  | { readonly progress: Progress }
  | { readonly result: unknown }
  | { readonly error: { readonly code: ErrorCode; readonly message: string } };

export interface DrainResult {
  readonly drainedBytes: number;
}

const MAX_BODY_BYTES = 64 * KIB;
const PROGRESS_PERIOD_MS = 250;

function readBody(request: IncomingMessage): Promise<string> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    request.on('data', (chunk: Buffer) => {
      bytes += chunk.length;
      if (bytes <= MAX_BODY_BYTES) chunks.push(chunk);
      else reject(new Refusal(413, `A request holds ${formatBytes(MAX_BODY_BYTES)} at most.`));
    });
    request.on('end', () => resolve(Buffer.concat(chunks).toString()));
    request.on('error', () => reject(new Refusal(400, 'The request was cut short.')));
  });
}

function parseBody(body: string): Record<string, unknown> {
  const parsed = parseJson(body || '{}');
  if (typeof parsed === 'object' && parsed && !Array.isArray(parsed))
    return parsed as Record<string, unknown>;
  throw new Refusal(400, 'The request must be one JSON object.');
}

export async function runAction(
  action: Action,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const body = parseBody(await readBody(request));
  response.setHeader('content-type', 'application/x-ndjson');
  const lineOf = (line: ActionLine): string => `${JSON.stringify(line)}\n`;
  let progress: Progress | undefined;
  const ticker = setInterval(() => {
    if (!response.writableNeedDrain) response.write(progress ? lineOf({ progress }) : '\n');
  }, PROGRESS_PERIOD_MS);
  response.on('close', () => clearInterval(ticker));
  try {
    const result = await action(body, (latest) => (progress = latest));
    response.end(lineOf({ result: result ?? null }));
  } catch (error) {
    rethrowBug(error);
    const code = error instanceof BelayError ? error.code : 'IO';
    if (!response.headersSent) response.statusCode = code === 'BAD_SETTING' ? 400 : 409;
    response.end(lineOf({ error: { code, message: messageOf(error) } }));
  } finally {
    clearInterval(ticker);
  }
}
