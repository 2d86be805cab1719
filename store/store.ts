import type { NbdClient } from '../nbd/server-connection.js';
import { NbdServer } from '../nbd/server.js';
import { decodeStoreRequest, encodeStoreMessage, REFUSALS } from '../nbd/store-option.js';
import type { TlsCredentials } from '../nbd/tls.js';
import { hasCode, messageOf, rethrowBug } from '../src/errors.js';
import type { Folder } from '../src/host/disk.js';
import type { Host } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { Gate } from './gate.js';
import type { Pass } from './pass.js';
import type { StoreStatus } from './status.js';

export interface StoreSettings {
  /** A folder of the store's own. */
  readonly statePath: string;
  readonly listen: string;
  /** The export's name. The empty name selects it too. */
  readonly name?: string;
  /** The peer address of the witness beside the store, which replicators are told. */
  readonly witness?: string;
  readonly tls?: TlsCredentials;
}

interface Visit {
  pass?: Pass;
  /** belay's own client learns of the binding by claiming, and must not take the disk for read-only. */
  isBelay: boolean;
}

/** The engine of `belay store`: a disk over NBD, behind the epoch fence. */
export class Store {
  /** With the real port. */
  address = '';
  private readonly server: NbdServer;
  private readonly visits = new WeakMap<NbdClient, Visit>();

  private constructor(
    private readonly source: SourceConnector,
    private readonly settings: StoreSettings,
    private readonly folder: Folder,
    private readonly gate: Gate,
    logger: Host['logger'],
  ) {
    const onStoreOption = (client: NbdClient, data: Buffer): Promise<Buffer> => this.answer(client, data);
    this.server = new NbdServer({ logger, tls: settings.tls, onStoreOption });
    this.server.add(settings.name ?? '', (client) => this.passOf(client));
  }

  static async open(
    host: Pick<Host, 'disk' | 'random' | 'logger'>,
    source: SourceConnector,
    settings: StoreSettings,
  ): Promise<Store> {
    const folder = await host.disk.openFolder(settings.statePath);
    let gate: Gate | undefined;
    try {
      gate = await Gate.open(host, source, folder);
      const store = new Store(source, settings, folder, gate, host.logger);
      store.address = await store.server.listen(settings.listen);
      return store;
    } catch (error) {
      await gate?.close().catch(rethrowBug);
      folder.close();
      throw error;
    }
  }

  status(): StoreStatus {
    const { identity, sizeBytes, holder } = this.gate;
    return {
      source: this.source.uri,
      address: this.address,
      identity,
      sizeBytes,
      holder,
      connections: this.server.connections,
    };
  }

  /** Answers what has started, and flushes the disk. The binding stays. */
  async stop(): Promise<void> {
    await this.server.close();
    await this.gate.close().finally(() => this.folder.close());
  }

  private async answer(client: NbdClient, data: Buffer): Promise<Buffer> {
    try {
      const request = decodeStoreRequest(data);
      const visit = await this.visitOf(client);
      visit.isBelay = true;
      if (request.action === 'claim') this.grant(client, visit, await this.gate.claim(request.claim));
      if (request.action === 'release') await this.gate.release(request.claim);
      return encodeStoreMessage({ identity: this.gate.identity, witness: this.settings.witness });
    } catch (error) {
      rethrowBug(error);
      const refusal = REFUSALS.find((code) => hasCode(error, code)) ?? 'UNREACHABLE';
      return encodeStoreMessage({ refusal, message: messageOf(error) });
    }
  }

  private async passOf(client: NbdClient): Promise<Pass> {
    const visit = await this.visitOf(client);
    return visit.pass ?? this.grant(client, visit, await this.gate.admit(!visit.isBelay));
  }

  private async visitOf(client: NbdClient): Promise<Visit> {
    const known = this.visits.get(client);
    if (known) return known;
    await this.gate.refresh();
    const visit: Visit = { isBelay: false };
    this.visits.set(client, visit);
    void client.closed.then(() => visit.pass?.close());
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
