// A small file for each data folder, kept elsewhere, so that a folder that is missing can be told from a new one.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { BelayError, hasCode } from '../src/errors.js';
import { parseJson } from '../src/util/text.js';
import { isWithin } from './mounts.js';

const FORMAT = 1;
/** Beyond this many, the oldest notes of folders that are gone are deleted. */
export const MAX_NOTES = 1000;

const noteSchema = z.object({
  path: z.string(),
  /** The mount point that the folder was on. */
  mount: z.string(),
  /** The rest is for caches. */
  id: z.string().optional(),
  /** It may hold dirty data that no voter knows of. */
  isSoleCopy: z.boolean().default(false),
  /** The inodes of the folder and of its parent, which tell a deletion from a missing disk. */
  inodes: z.array(z.string()).default([]),
  /** A folder that may take its place, and has not served yet. */
  successor: z.string().optional(),
  /** Sole copies that the volume went on without. */
  replaced: z.array(z.string()).default([]),
});
export type FolderNote = z.infer<typeof noteSchema>;

const userId = (): number => process.getuid?.() ?? 0;

/** Not under /var/lib/belay, which is often the very mount. Temporary folders get temporary notes. */
function defaultStateFolder(path: string): string {
  const temporary = ['/tmp', '/var/tmp', tmpdir()].find((folder) => isWithin(path, folder));
  if (temporary) return join(temporary, `.belay-folders-${userId()}`);
  if (userId() === 0) return '/var/lib/belay-folders';
  // Not `homedir()`, which throws for a container's user that has no account.
  const { XDG_STATE_HOME: state, HOME: home } = process.env;
  if (state) return join(state, 'belay-folders');
  return home ? join(home, '.local', 'state', 'belay-folders') : '/var/lib/belay-folders';
}

function syncAndClose(descriptor: number, write?: string): void {
  try {
    if (write !== undefined) fs.writeFileSync(descriptor, write);
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

function readNote(file: string): FolderNote | undefined {
  const json = parseJson(fs.readFileSync(file, 'utf8')) as { format?: unknown } | null | undefined;
  if (typeof json?.format === 'number' && json.format > FORMAT) {
    throw new BelayError(
      'NEWER_FORMAT',
      `${file} has format ${json.format}, and this belay reads ${FORMAT}. Upgrade it.`,
    );
  }
  return noteSchema.safeParse(json).data;
}

/** The note of one folder. */
export class NoteFile {
  readonly file: string;
  readonly #home: string;

  constructor(path: string, stateFolder = defaultStateFolder(path)) {
    this.#home = stateFolder;
    this.file = join(stateFolder, `${createHash('sha256').update(path).digest('hex').slice(0, 24)}.note`);
  }

  read(): FolderNote | undefined {
    try {
      this.#checkOwner();
      const note = readNote(this.file);
      if (note) return note;
    } catch (error) {
      // Where no note can be kept, `write` says so.
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'EACCES', 'DENIED')) return undefined;
      throw error;
    }
    throw new BelayError(
      'DAMAGED',
      `${this.file} is damaged. Check that every disk is mounted, and delete that file.`,
    );
  }

  /** Durable when it returns. */
  write(note: FolderNote): void {
    const firstMade = fs.mkdirSync(this.#home, { recursive: true, mode: 0o700 });
    this.#checkOwner();
    this.#prune();
    syncAndClose(
      fs.openSync(`${this.file}.new`, 'w', 0o600),
      `${JSON.stringify({ format: FORMAT, ...note })}\n`,
    );
    fs.renameSync(`${this.file}.new`, this.file);
    syncAndClose(fs.openSync(this.#home, 'r'));
    for (let made = this.#home; firstMade && isWithin(made, firstMade); made = dirname(made))
      syncAndClose(fs.openSync(dirname(made), 'r'));
  }

  remove(): void {
    fs.rmSync(this.file, { force: true });
  }

  /** In /tmp, anyone could have made the folder first. */
  #checkOwner(): void {
    if (![userId(), 0].includes(fs.lstatSync(this.#home).uid))
      throw new BelayError('DENIED', `${this.#home} belongs to another user`);
  }

  #prune(): void {
    const names = fs.readdirSync(this.#home).filter((name) => name.endsWith('.note'));
    if (names.length < MAX_NOTES) return;
    const gone = names.flatMap((name) => {
      const file = join(this.#home, name);
      try {
        const note = readNote(file);
        return note && !fs.existsSync(note.path) ? { file, atMs: fs.statSync(file).mtimeMs } : [];
      } catch {
        // Another daemon is pruning too, or a newer one wrote it.
        return [];
      }
    });
    gone.sort((a, b) => a.atMs - b.atMs);
    for (const { file } of gone.slice(0, names.length - MAX_NOTES / 2)) fs.rmSync(file, { force: true });
  }
}
