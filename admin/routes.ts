// Every action of the admin port: what it takes, and what it gives. docs/openapi.json is made from this table.
import { z } from 'zod';
import { refuse } from '../src/errors.js';
import type { Progress } from '../src/control/status.js';
import type { Action } from './action.js';
import type { DaemonStatus } from './report.js';

export interface Route {
  readonly summary: string;
  readonly daemons: readonly DaemonStatus['role'][];
  /** What a second request does, after a timeout or a crash. */
  readonly repeat: string;
  readonly request: z.ZodObject;
  readonly result: z.ZodType;
}

const bytes = z.int().min(0);
const name = z.string().optional().describe('The volume. It may be left out if the daemon serves only one');
const every = z.string().optional().describe('The volume. Without it, all of them');
const strings = z.array(z.string()).readonly();
const snapshotId = z.string().describe("The caller's choice: up to 64 letters, digits and dashes");
const snapshot = z.object({
  isReached: z.boolean().describe('The sources are the instant now, and the URIs work'),
  volumes: z.array(z.object({ name: z.string(), uri: z.string() })).readonly(),
});

export const ROUTES = {
  drain: {
    summary: 'Write all that is dirty now to the source',
    daemons: ['serve'],
    repeat: 'It drains what is dirty then.',
    request: z.object({ name: every }),
    result: z.object({ drainedBytes: bytes }),
  },
  set: {
    summary: 'Change settings or the circle. The keys and values are the flags of `belay set`',
    daemons: ['serve'],
    repeat: 'It changes nothing more. Removing a peer that has gone is answered with NOT_FOUND.',
    request: z.looseObject({ name }),
    result: z.null(),
  },
  reload: {
    summary: 'Apply the configuration and the credentials',
    daemons: ['serve', 'replica', 'store'],
    repeat: 'It does what is left. While the first still runs, it is answered with LOCKED.',
    request: z.object({ dryRun: z.boolean().optional().describe('Only list the changes') }),
    result: z.object({ changes: strings, needsRestart: strings }),
  },
  grow: {
    summary: "Follow a source that has become larger, or make a store's file larger",
    daemons: ['serve', 'store'],
    repeat: 'It changes nothing more.',
    request: z.object({
      name: z
        .string()
        .optional()
        .describe("The volume, or a store's export. It may be left out if there is one"),
      sizeBytes: bytes.optional().describe("First grow the store's file to this size. It never shrinks"),
    }),
    result: z.object({ formerBytes: bytes, sizeBytes: bytes }),
  },
  'snapshot-begin': {
    summary: 'Cut volumes at one instant. The snapshot may end unless it is renewed every five seconds',
    daemons: ['serve'],
    repeat: 'With the id of a snapshot that is held, it renews that one.',
    request: z.object({
      id: snapshotId,
      names: z.union([z.string(), strings]).optional().describe('The volumes. Without it, the only one'),
    }),
    result: snapshot,
  },
  'snapshot-renew': {
    summary: 'Hold a snapshot for five more seconds. It fails if the snapshot has given way',
    daemons: ['serve'],
    repeat: 'It renews it again.',
    request: z.object({ id: snapshotId }),
    result: snapshot,
  },
  'snapshot-end': {
    summary: 'End a snapshot. It succeeds only if the snapshot has held until now',
    daemons: ['serve'],
    repeat:
      'It is answered with NOT_FOUND. Renew just before, and that answer says whether the snapshot held.',
    request: z.object({ id: snapshotId }),
    result: snapshot,
  },
  forget: {
    summary: 'Remove a released volume from its peers and from etcd',
    daemons: ['serve', 'replica', 'store'],
    repeat: 'It does what is left.',
    request: z.object({
      name: z.string().min(1).max(4096).describe('The volume'),
      peers: z
        .array(z.string())
        .max(16)
        .optional()
        .describe('Members of its circle, if the daemon knows none'),
      force: z.boolean().optional().describe('Go on without a quorum of its voters'),
    }),
    result: z.object({
      forgotten: strings.describe('Those who have forgotten it just now'),
      absent: strings.describe('Members that did not answer'),
    }),
  },
  handover: {
    summary: 'Move a volume, with its dirty data, to a standby or a sharer',
    daemons: ['serve'],
    repeat: 'A host that owns the volume no more refuses.',
    request: z.object({ name, to: z.string().optional().describe("The new owner's address or host name") }),
    result: z.object({
      owner: z.string(),
      movedBytes: bytes,
      pausedMs: z.number(),
      standby: z.boolean().optional(),
    }),
  },
  verify: {
    summary: 'Compare the cache, the replicas and the source',
    daemons: ['serve'],
    repeat: 'It compares them again.',
    request: z.object({ name: every }),
    result: z.array(
      z.object({ name: z.string(), checkedBytes: bytes, repairedBlocks: bytes, problems: strings }),
    ),
  },
} as const satisfies Record<string, Route>;

export type RouteName = keyof typeof ROUTES;
type RequestOf<Name extends RouteName> = z.infer<(typeof ROUTES)[Name]['request']>;
export type ResultOf<Name extends RouteName> = z.infer<(typeof ROUTES)[Name]['result']>;

export type GrowResult = ResultOf<'grow'>;
export type ReloadResult = ResultOf<'reload'>;
export type SnapshotState = ResultOf<'snapshot-begin'>;

/** A daemon can offer only what the table describes, and the compiler holds it to the table. */
export type Handlers = {
  readonly [Name in RouteName]?: (
    request: RequestOf<Name>,
    onProgress: (progress: Progress) => void,
  ) => ResultOf<Name> | Promise<ResultOf<Name>>;
};

/** Each checks its request first. */
export function actionsOf(handlers: Handlers): [string, Action][] {
  return Object.entries(handlers).map(([route, handle]) => [
    route,
    (request, onProgress) => {
      const { data, error } = (ROUTES[route as RouteName] as Route).request.safeParse(request);
      if (error) refuse(error.issues.map(({ path, message }) => `${path.join('.')}: ${message}.`).join('\n'));
      return (handle as Action)(data, onProgress);
    },
  ]);
}
