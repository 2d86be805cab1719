import type { NbdNetwork } from '../nbd/network.js';
import type { NbdClient } from '../nbd/server-connection.js';
import { NbdServer } from '../nbd/server.js';
import { decodeStoreRequest, encodeStoreMessage, REFUSALS } from '../nbd/store-option.js';
import type { TlsCredentials } from '../nbd/tls.js';
import { BelayError, hasCode, messageOf, refuse, rethrowBug } from '../src/errors.js';
import type { SourceConnector } from '../src/source/connector.js';
import { allFinished } from '../src/util/in-parallel.js';
import { printable } from '../src/util/redact.js';
import { type DiskSettings, StoreDisk, type StoreHost } from './disk.js';
import { enlargeFile } from './enlarge.js';
import type { Gate } from './gate.js';
import type { Pass } from './pass.js';
import type { StoreStatus } from './status.js';

export interface StoreSettings {
  readonly listen: string;
  /** The peer address of the witness beside the store, which replicators are told. */
  readonly witness?: string;
  readonly tls?: TlsCredentials;
  readonly network?: NbdNetwork;
}

interface Visit {
  readonly gate: Gate;
  pass?: Pass;
  /** belay's own client learns of the binding by claiming, and must not take the disk for read-only. */
  isBelay: boolean;
}

/** The engine of `belay store`: disks over NBD, each behind its own epoch fence. */
export class Store {
  /** With the real port. */
  address = '';
  private readonly server: NbdServer;
  private readonly exports = new Map<string, StoreDisk>();
  private readonly visits = new WeakMap<NbdClient, Visit>();

  constructor(
    private readonly host: StoreHost,
    private readonly settings: StoreSettings,
  ) {
    this.server = new NbdServer({
      logger: host.logger,
      tls: settings.tls,
      network: settings.network,
      onStoreOption: (client, data) => this.answer(client, data),
      defaultExport: () => this.disks.find(({ isDefault }) => isDefault)?.name,
    });
  }

  /** With one disk, which the empty name selects. */
  static async open(
    host: StoreHost,
    source: SourceConnector,
    settings: StoreSettings & { readonly statePath: string; readonly name?: string },
  ): Promise<Store> {
    const store = new Store(host, settings);
    try {
      await store.add({ name: settings.name ?? '', source, statePath: settings.statePath, isDefault: true });
      await store.listen();
      return store;
    } catch (error) {
      await store.stop().catch(rethrowBug);
      throw error;
    }
  }

  get disks(): DiskSettings[] {
    return [...this.exports.values()].map(({ settings }) => settings);
  }

  async listen(): Promise<void> {
    this.address = await this.server.listen(this.settings.listen);
  }

  /** With `mayBeLate`, a disk that cannot be opened is exported all the same, and tried again for each client. */
  async add(settings: DiskSettings, mayBeLate = false): Promise<void> {
    const disk = new StoreDisk(this.host, settings);
    try {
      await (mayBeLate ? disk.tryToOpen() : disk.gate());
      this.checkDistinct(disk);
      this.server.add(settings.name, (client) => this.passOf(client, disk));
    } catch (error) {
      await disk.close().catch(rethrowBug);
      throw error;
    }
    this.exports.set(settings.name, disk);
  }

  /** Refuses while a volume has the disk, for it may have dirty data. The fence's state is kept for a return. */
  async remove(name: string): Promise<void> {
    const disk = this.diskNamed(name);
    const gate = disk.status().identity === '' ? undefined : await disk.gate();
    await gate?.refuseClaims();
    this.exports.delete(name);
    await this.server.remove(name);
    await disk.close();
  }

  /** Frees the disk that a volume has, unless it has claimed it after `epoch`. A takeover leaves its claim behind. */
  async unbind(volumeId: string, epoch?: number): Promise<void> {
    for (const disk of this.exports.values()) {
      const { holder } = disk.status();
      if (holder?.volumeId === volumeId)
        await (await disk.gate()).release({ volumeId, epoch: epoch ?? holder.epoch });
    }
  }

  /** Without `sizeBytes`, it only follows the disk. */
  async grow(name: string, sizeBytes?: number): Promise<{ formerBytes: number; sizeBytes: number }> {
    const disk = this.diskNamed(name);
    const gate = await disk.gate();
    const formerBytes = gate.sizeBytes;
    await gate.refresh(
      sizeBytes === undefined ? undefined : () => enlargeFile(disk.settings.source.uri, sizeBytes),
    );
    return { formerBytes: formerBytes ?? gate.sizeBytes ?? 0, sizeBytes: gate.sizeBytes ?? 0 };
  }

  /** Undefined while it has no disk. */
  status(): StoreStatus | undefined {
    const disks = [...this.exports.values()].map((disk) => disk.status());
    if (disks.length === 0) return undefined;
    const { source, identity, sizeBytes, holder } = disks[0];
    const { address, server } = this;
    return { source, address, identity, sizeBytes, holder, connections: server.connections, disks };
  }

  /** Answers what has started, and flushes the disks. The bindings stay. */
  async stop(): Promise<void> {
    await this.server.close();
    await allFinished([...this.exports.values()].map((disk) => disk.close()));
  }

  private checkDistinct({ diskIdentity, settings }: StoreDisk): void {
    const twin = [...this.exports.values()].find(
      (other) => diskIdentity && other.diskIdentity === diskIdentity,
    );
    if (twin)
      refuse(
        `${settings.source.uri} is exported as "${twin.settings.name}" already, and a disk can have only one fence.`,
      );
  }

  private diskNamed(name: string): StoreDisk {
    const disk = [...this.exports.values()].find(
      ({ settings }) => settings.name === name || (name === '' && settings.isDefault),
    );
    if (disk) return disk;
    throw new BelayError(
      'NOT_FOUND',
      `The store has no export "${printable(name)}". \`nbdinfo --list\` shows its names.`,
    );
  }

  private async answer(client: NbdClient, data: Buffer): Promise<Buffer> {
    try {
      const request = decodeStoreRequest(data);
      const { exportName = '' } = request;
      if (request.exportName === undefined && !this.disks.some(({ isDefault }) => isDefault)) throw tooOld();
      const visit = await this.visitOf(client, this.diskNamed(exportName));
      const { gate } = visit;
      visit.isBelay = true;
      if (request.action === 'claim') this.grant(client, visit, await gate.claim(request.claim));
      if (request.action === 'release') await gate.release(request.claim);
      if (request.action === 'grow') await this.grow(exportName, request.sizeBytes);
      return encodeStoreMessage({ identity: gate.identity, witness: this.settings.witness });
    } catch (error) {
      rethrowBug(error);
      // The first release knows no NOT_FOUND, which a missing file is too.
      const isLate = hasCode(error, 'NOT_FOUND', 'BAD_SETTING') && !this.isMistake(data);
      const refusal = (isLate ? undefined : REFUSALS.find((code) => hasCode(error, code))) ?? 'UNREACHABLE';
      return encodeStoreMessage({ refusal, message: messageOf(error) });
    }
  }

  /** Whether asking again is of no use. */
  private isMistake(data: Buffer): boolean {
    const { action, exportName } = decodeStoreRequest(data);
    return action === 'grow' || (Boolean(exportName) && !this.exports.has(exportName!));
  }

  private async passOf(client: NbdClient, disk: StoreDisk): Promise<Pass> {
    const visit = await this.visitOf(client, disk);
    return visit.pass ?? this.grant(client, visit, await visit.gate.admit(!visit.isBelay));
  }

  private async visitOf(client: NbdClient, disk: StoreDisk): Promise<Visit> {
    const gate = await disk.gate();
    const known = this.visits.get(client);
    if (known?.gate === gate) return known;
    // It has been told the identity of another disk, and would claim that one.
    if (known?.isBelay) throw tooOld();
    await gate.refresh();
    // A plain client may ask about many exports, and open the last.
    const former = known?.pass;
    if (known) known.pass = undefined;
    void former?.close();
    const visit: Visit = { gate, isBelay: false };
    this.visits.set(client, visit);
    if (!known) void client.closed.then(() => this.visits.get(client)?.pass?.close());
    return visit;
  }

  private grant(client: NbdClient, visit: Visit, pass: Pass): Pass {
    void visit.pass?.close();
    visit.pass = pass;
    void pass.ended.then((reason) => {
      if (visit.pass === pass) client.disconnect(reason);
    });
    return pass;
  }
}

function tooOld(): BelayError {
  return new BelayError(
    'NEWER_FORMAT',
    'This release of belay can use only the disk that the empty export name selects. Upgrade it.',
  );
}
