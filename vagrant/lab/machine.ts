import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'smol-toml';
import type { HeldVolumeStatus, VolumeStatus } from '../../src/control/status.js';
import type { Network } from './network.js';
import { CHECKOUT, type OnLine, until } from './shell.js';

export type Name = 'storage' | 'peer1' | 'peer2' | 'client';
export type Role = 'store' | 'replica' | 'serve';
/** Changes to a machine's table in belay.toml. Undefined takes a key out. */
export type Settings = Readonly<Record<string, unknown>>;

const read = (file: string): string => readFileSync(join(CHECKOUT, 'vagrant', file), 'utf8');

export const NODES = JSON.parse(read('nodes.json')) as Record<Name, { address: string; role: Role }>;
const ADMIN_PORTS: Record<Role, number> = { serve: 10811, replica: 10812, store: 10813 };

/** What the machines of one run share. */
export interface Site {
  readonly folder: string;
  readonly network: Network;
  note(who: string, event: string): void;
}

interface Status {
  readonly volumes: readonly VolumeStatus[];
  readonly target?: { readonly volumes: readonly HeldVolumeStatus[] };
}

/** One of the four nodes: a QEMU guest, or processes on the host. */
export abstract class Machine {
  #role: Role | undefined;

  constructor(
    protected readonly site: Site,
    readonly name: Name,
  ) {}

  get role(): Role {
    return this.#role ?? NODES[this.name].role;
  }

  /** In place of the role that nodes.json gives it. */
  actAs(role: Role): this {
    this.#role = role;
    return this;
  }

  abstract run(script: string, onLine?: OnLine): Promise<string[]>;

  /** Starts the belay daemon of its role, and waits until that is ready. */
  abstract startBelay(settings?: Settings): Promise<void>;

  abstract powerOff(): Promise<void>;

  async status(): Promise<Status> {
    return (await this.#ask('GET /status')) as Status;
  }

  /** What `belay drain` does. */
  drain(): Promise<void> {
    return this.#act('drain');
  }

  handOver(): Promise<void> {
    return this.#act('handover');
  }

  /** The volume as the replicator sees it. */
  async volume(): Promise<VolumeStatus> {
    return (await this.status()).volumes[0];
  }

  /** The volume as a replica target or witness sees it. */
  async heldVolume(): Promise<HeldVolumeStatus | undefined> {
    return (await this.status()).target?.volumes[0];
  }

  async untilVolume(awaited: string, holds: (volume: VolumeStatus) => boolean): Promise<void> {
    await until(awaited, async () => holds(await this.volume()));
  }

  protected config(settings: Settings): string {
    const all = parse(read('belay.toml'));
    return stringify({ ...all, [this.role]: { ...(all[this.role] as Settings), ...settings } });
  }

  protected setAddress(): Promise<string[]> {
    const { address } = NODES[this.name];
    // Restored guests would otherwise all have one hardware address.
    const hardware = `02:00:00:00:00:${address.split('.')[3]}`;
    return this.run(`ip link set eth0 address ${hardware} up; ip address add ${address}/24 dev eth0`);
  }

  /** Puts a line of a daemon's output on the timeline. */
  protected heard(line: string): void {
    const message = /^\{.*\}$/.test(line) ? (JSON.parse(line) as { msg?: string }).msg : undefined;
    this.site.note(this.name, message ?? line);
  }

  async #act(action: string): Promise<void> {
    const { error } = (await this.#ask(`POST /${action}`)) as { error?: { message: string } };
    if (error) throw new Error(`the ${action} failed: ${error.message}`);
  }

  /** Calls the admin port from bash, since to start node in an emulated guest takes many seconds. */
  async #ask(request: string): Promise<unknown> {
    const head = [
      `${request} HTTP/1.0`,
      'Host: 127.0.0.1',
      'Content-Type: application/json',
      'Content-Length: 0',
    ];
    const lines = await this.run(`
      exec 3<>/dev/tcp/127.0.0.1/${ADMIN_PORTS[this.role]}
      printf '${head.join('\\r\\n')}\\r\\n\\r\\n' >&3
      cat <&3`);
    return JSON.parse(lines.findLast((line) => line.startsWith('{')) ?? lines.join());
  }
}
