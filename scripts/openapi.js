// Writes docs/openapi.json from the built program's table of routes. With --check, it only compares.
import { readFileSync, writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import { z } from 'zod';
import { ROUTES } from '../dist/admin/routes.js';
import { SET_SETTINGS } from '../dist/settings/schema.js';

const FILE = 'docs/openapi.json';

const schemaOf = (type) => z.toJSONSchema(type, { target: 'openapi-3.0', io: 'input' });
const reference = (name) => ({ $ref: `#/components/schemas/${name}` });
const content = (type, schema) => ({ content: { [type]: { schema } } });
const json = (description, schema = { type: 'object' }) => ({
  description,
  ...content('application/json', schema),
});
const lines = (description, ...oneOf) => ({ description, ...content('application/x-ndjson', { oneOf }) });
const refusal = (description) => json(description, reference('Failure'));

function settingOf({ kind, summary }) {
  const one = kind.choices ? z.enum(kind.choices) : z.union([z.string(), z.number(), z.boolean()]);
  return (kind.repeats ? z.array(z.string()) : one).optional().describe(summary);
}

function operationOf([name, { summary, daemons, repeat, request, result }]) {
  const settings = Object.entries(name === 'set' ? SET_SETTINGS : {}).map(([key, one]) => [
    key,
    settingOf(one),
  ]);
  const body = schemaOf(request.extend(Object.fromEntries(settings)));
  const post = {
    operationId: name,
    summary,
    description: `Offered by: ${daemons.join(', ')}. If it is sent again: ${repeat}`,
    security: [{ token: [] }],
    requestBody: { required: true, ...content('application/json', body) },
    responses: {
      200: lines(
        'One JSON object a line: any number of progress lines and blank lines, and then a result or an error.',
        reference('Progress'),
        schemaOf(z.object({ result })),
        reference('Failure'),
      ),
      400: lines('The request is wrong.', reference('Failure')),
      401: refusal('The token is missing or wrong.'),
      403: refusal('The request comes from a web page, or names another host.'),
      404: refusal('This daemon does not offer the action.'),
      409: lines('The action failed before the first line was sent.', reference('Failure')),
      413: refusal('The request is too large.'),
      415: refusal('The request is not application/json.'),
    },
  };
  return [`/${name}`, { post }];
}

const read = (operationId, summary, responses) => ({ get: { operationId, summary, responses } });
const verdict = reference('Verdict');

const description = {
  openapi: '3.0.3',
  info: {
    title: "belay's admin port",
    version: JSON.parse(readFileSync('package.json', 'utf8')).version,
    description:
      'An action goes on if its caller hangs up. Match errors by their code, not by their message.',
  },
  servers: [{ url: 'http://127.0.0.1:10811' }],
  paths: {
    '/status': read('status', 'What `belay status --json` prints', { 200: json('The report.') }),
    '/healthz': read('healthz', 'Whether the daemon is ready, and no data is in danger', {
      200: json('It is.', verdict),
      503: json('It is not.', verdict),
    }),
    '/fleet': read('fleet', "The fleet's volumes and peers", {
      200: json('The report.'),
      404: refusal('The daemon is in no fleet.'),
    }),
    '/metrics': read('metrics', 'Metrics for Prometheus', {
      200: { description: 'The metrics.', ...content('text/plain', { type: 'string' }) },
    }),
    ...Object.fromEntries(Object.entries(ROUTES).map(operationOf)),
  },
  components: {
    securitySchemes: {
      token: {
        type: 'http',
        scheme: 'bearer',
        description: "The contents of the daemon's --admin-token-file",
      },
    },
    schemas: {
      Progress: schemaOf(z.object({ progress: z.object({ doneBytes: z.number(), totalBytes: z.number() }) })),
      Failure: schemaOf(z.object({ error: z.object({ code: z.string(), message: z.string() }) })),
      Verdict: schemaOf(
        z.object({ level: z.enum(['ok', 'warning', 'critical']), headline: z.string(), detail: z.string() }),
      ),
    },
  },
};

const text = await format(JSON.stringify(description), { ...(await resolveConfig(FILE)), filepath: FILE });
if (!process.argv.includes('--check')) writeFileSync(FILE, text);
else if (text !== readFileSync(FILE, 'utf8'))
  throw new Error(`${FILE} is out of date. Run \`npm run docs\`.`);
