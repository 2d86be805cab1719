// fio measures the bare disk, and is the client where many run at once.
import { run } from './processes.js';

interface Direction {
  readonly iops: number;
  readonly clat_ns: { readonly max: number };
}

export interface FioJob {
  readonly read: Direction;
  readonly write: Direction;
}

/** With one seed, every run would read the same blocks, and find them in a virtual disk's own cache. */
const FIXED = '--name=bench --thread --randrepeat=0 --output-format=json';

async function fio(options: string, target: string): Promise<FioJob[]> {
  const said = await run('fio', ...`${FIXED} ${options}`.split(' '), target);
  return (JSON.parse(said.slice(said.indexOf('{'))) as { jobs: FioJob[] }).jobs;
}

export function fioOnServer(uri: string, options: string): Promise<FioJob[]> {
  return fio(`--ioengine=nbd ${options}`, `--uri=${uri}`);
}

export function fioOnFile(path: string, options: string): Promise<FioJob[]> {
  return fio(options, `--filename=${path}`);
}
