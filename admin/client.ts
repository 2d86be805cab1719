import { type IncomingMessage, request } from 'node:http';
import type { Progress } from '../src/control/status.js';
import { BelayError, messageOf } from '../src/errors.js';
import { parseAddress } from '../src/net/address.js';
import { parseJson } from '../src/util/text.js';
import { MIB } from '../src/util/units.js';
import type { ActionLine } from './action.js';
import type { Report } from './report.js';

const SILENCE_MS = 30_000;
const MAX_LINE_LENGTH = 16 * MIB;

export class AdminClient {
  constructor(
    private readonly address: string,
    private readonly token?: string,
  ) {}

  async status(): Promise<Report> {
    for await (const line of this.#exchange('/status')) {
      if ('verdict' in line) return line;
    }
    throw this.#notBelay();
  }

  async run<Result>(
    action: string,
    body: object,
    onProgress?: (progress: Progress) => void,
  ): Promise<Result> {
    for await (const line of this.#exchange(`/${action}`, body)) {
      if ('result' in line) return line.result as Result;
      if ('progress' in line) onProgress?.(line.progress);
    }
    throw this.#notBelay();
  }

  async *#exchange(path: string, body?: object): AsyncGenerator<ActionLine | Report> {
    let rest = '';
    try {
      for await (const chunk of (await this.#send(path, body)).setEncoding('utf8')) {
        const lines = (rest + String(chunk)).split('\n');
        rest = lines.pop() ?? '';
        if (rest.length > MAX_LINE_LENGTH) throw this.#notBelay();
        for (const line of lines) if (line !== '') yield this.#parse(line);
      }
    } catch (error) {
      if (error instanceof BelayError) throw error;
      if (error instanceof Error && 'rawPacket' in error) throw this.#notBelay();
      throw new BelayError(
        'UNREACHABLE',
        `No answer from the admin port ${this.address} (${messageOf(error) || 'refused'}). Start the daemon, or give its address with --admin.`,
      );
    }
  }

  #send(path: string, body?: object): Promise<IncomingMessage> {
    const address = parseAddress(this.address);
    const authorization = body && this.token !== undefined ? { authorization: `Bearer ${this.token}` } : {};
    return new Promise((resolve, reject) => {
      const outgoing = request({
        ...('path' in address ? { socketPath: address.path } : address),
        path,
        method: body ? 'POST' : 'GET',
        // The Host check is there for browsers: any name that reaches the port will do here.
        headers: { host: 'localhost', 'content-type': 'application/json', ...authorization },
        agent: false,
        timeout: SILENCE_MS,
      });
      outgoing.on('timeout', () => outgoing.destroy(new Error(`silent for ${SILENCE_MS / 1000} s`)));
      outgoing
        .on('response', resolve)
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
  }

  #parse(text: string): ActionLine | Report {
    const parsed = parseJson(text);
    if (parsed === undefined) throw this.#notBelay();
    const line = { ...(parsed as ActionLine | Report) };
    if (!('error' in line)) return line;
    throw line.error?.code ? new BelayError(line.error.code, line.error.message) : this.#notBelay();
  }

  #notBelay(): BelayError {
    return new BelayError(
      'PROTOCOL',
      `${this.address} is not an admin port of belay. Give the daemon's --admin address.`,
    );
  }
}
