import { DONE } from '../src/block-device.js';
import { BelayError, messageOf, rethrowBug } from '../src/errors.js';
import type { Folder } from '../src/host/disk.js';
import type { Host } from '../src/host/host.js';
import type { Claim, SourceConnector, SourceSession } from '../src/source/connector.js';
import { InFlight } from '../src/source/in-flight.js';
import { Mutex } from '../src/util/mutex.js';
import { afterClaim, afterRelease, holderOf, UNBOUND, type Binding } from './binding.js';
import { Pass } from './pass.js';
import { startAfreshAdvice, StateFiles, type StoreState } from './state-files.js';

export type GateHost = Pick<Host, 'random' | 'logger'>;

/**
 * The epoch fence round one disk, with no socket in it. All passes share one session to the disk, so a flush
 * on any of them covers all, and they all end with that session.
 */
export class Gate {
  private readonly passes = new Set<Pass>();
  private session: SourceSession | undefined;
  private readonly changes = new InFlight();
  /** The pass of the claim in force. */
  private owner: Pass | undefined;
  private readonly mutex = new Mutex();
  private closed = false;
  private takesClaims = true;

  private constructor(
    private readonly host: GateHost,
    private readonly source: SourceConnector,
    private readonly files: StateFiles,
    private state: StoreState,
  ) {}

  static async open(host: GateHost, source: SourceConnector, folder: Folder): Promise<Gate> {
    const files = new StateFiles(folder);
    const gate = new Gate(host, source, files, (await files.load()) ?? newState(host));
    await gate.connect();
    return gate;
  }

  get identity(): string {
    return this.state.identity;
  }

  get diskIdentity(): string | undefined {
    return this.state.diskIdentity;
  }

  get connections(): number {
    return this.passes.size;
  }

  get holder(): ReturnType<typeof holderOf> {
    return holderOf(this.state.binding);
  }

  /** Undefined while the disk is not connected. */
  get sizeBytes(): number | undefined {
    return this.session?.info.sizeBytes;
  }

  /** Connects the disk again if it was lost, or if it is a file that was replaced or has another size now. */
  refresh(resize?: () => Promise<void>): Promise<void> {
    return this.exclusively(async () => {
      await this.session?.revalidate?.();
      await this.dropIfReadOnly();
      const session = await this.connect();
      if (!resize) return;
      await resize();
      await session.revalidate?.();
      await this.connect();
    });
  }

  /** For a disk that is to be exported no more. Rejects if a volume has it. */
  refuseClaims(): Promise<void> {
    return this.exclusively(() => {
      this.takesClaims = this.holder !== undefined;
      if (!this.holder) return DONE;
      throw new BelayError(
        'OWNED',
        `Volume ${this.holder.volumeId} has ${this.source.uri}, and may have dirty data for it. Stop that volume first. If it is gone for good, restart the store without the disk.`,
      );
    });
  }

  /** A pass that writes only while no volume has the disk. `showsBinding` makes it read-only if one has now. */
  admit(showsBinding: boolean): Promise<Pass> {
    return this.exclusively(async () => {
      const session = await this.connect();
      return this.issue(session, false, showsBinding && this.holder !== undefined);
    });
  }

  /** Settles once the claim is durable, and no earlier write can land any more. */
  claim(claim: Claim): Promise<Pass> {
    return this.exclusively(async () => {
      if (!this.takesClaims) throw new BelayError('CLOSED', 'The export is being removed.');
      const session = await this.connect();
      const { holder } = this;
      // In force at once, and even if saving fails: it may have reached the disk all the same.
      this.state = { ...this.state, binding: afterClaim(this.state.binding, claim) };
      this.owner = undefined;
      const fenced = new BelayError('FENCED', `Epoch ${claim.epoch} has claimed the store.`);
      for (const pass of this.passes) if (pass.terms.claimed) pass.end(fenced);
      await this.changes.idle();
      await this.save(this.state.binding);
      if (holder && holder.volumeId !== claim.volumeId)
        this.host.logger.warn(
          `The store is seized from volume ${holder.volumeId}, whose dirty data it refuses from now on.`,
        );
      if (holder?.volumeId !== claim.volumeId || holder.epoch !== claim.epoch) {
        this.host.logger.info(`Volume ${claim.volumeId} has the store, in epoch ${claim.epoch}.`);
      }
      if (session !== this.session) throw new BelayError('UNREACHABLE', 'The store has lost its disk.');
      return (this.owner = this.issue(session, true, false));
    });
  }

  release(claim: Claim): Promise<void> {
    return this.exclusively(async () => {
      const binding = afterRelease(this.state.binding, claim);
      if (binding === this.state.binding) return;
      this.owner = undefined;
      await this.changes.idle();
      await this.save(binding);
      this.host.logger.info(`Volume ${claim.volumeId} has released the store.`);
    });
  }

  /** Flushes the disk. */
  close(): Promise<void> {
    return this.exclusively(() => {
      this.closed = true;
      return this.disconnect(new BelayError('CLOSED', 'The store has stopped.'));
    });
  }

  private issue(session: SourceSession, claimed: boolean, looksReadOnly: boolean): Pass {
    const info = { ...session.info, readOnly: session.info.readOnly || looksReadOnly };
    const mayWrite = (): boolean => (claimed ? this.owner === pass : !this.state.binding.bound);
    const pass: Pass = new Pass(session, info, { claimed, mayWrite, changes: this.changes });
    this.passes.add(pass);
    void pass.ended.then(() => this.passes.delete(pass));
    return pass;
  }

  /** Only a new connection shows that the disk has become writable. No client is closed for that. */
  private async dropIfReadOnly(): Promise<void> {
    const { session } = this;
    if (!session?.info.readOnly || this.passes.size > 0) return;
    this.session = undefined;
    await session.close();
  }

  private async connect(): Promise<SourceSession> {
    if (this.session) return this.session;
    const session = await this.source.open();
    try {
      this.recognize(session.facts.identity);
      // This also repairs a damaged copy.
      await this.save(this.state.binding);
    } catch (error) {
      await session.close();
      throw error;
    }
    for (const warning of session.warnings ?? []) this.host.logger.warn(warning);
    void session.ended.then((reason) => {
      if (this.session !== session) return;
      this.host.logger.warn(`The store has lost its disk, and closes its clients. ${reason.message}`);
      this.endPasses(reason);
    });
    return (this.session = session);
  }

  private recognize(diskIdentity: string | undefined): void {
    const known = this.state.diskIdentity;
    if (diskIdentity === undefined || diskIdentity === known) return;
    if (known !== undefined && this.holder) {
      throw new BelayError(
        'FOREIGN',
        `${this.source.uri} is not the disk that volume ${this.holder.volumeId} has claimed through this store. Put that disk back, if it still exists. Otherwise stop the volume's replicator and replicas. ${startAfreshAdvice(this.files.folder.path)}`,
      );
    }
    // The binding stays: the new disk may be a copy of the old one, and discarded data is as wrong for it.
    const { identity } = known === undefined ? this.state : newState(this.host);
    this.state = { ...this.state, identity, diskIdentity };
  }

  private async disconnect(reason: Error): Promise<void> {
    const { session } = this;
    this.endPasses(reason);
    await this.changes.idle();
    try {
      await session?.flush();
    } finally {
      await session?.close();
    }
  }

  private endPasses(reason: Error): void {
    this.session = undefined;
    for (const pass of this.passes) pass.end(reason);
  }

  private async save(binding: Binding): Promise<void> {
    try {
      await this.files.save({ ...this.state, binding });
    } catch (error) {
      rethrowBug(error);
      throw new BelayError(
        'IO',
        `The store cannot save its state (${messageOf(error)}). Repair the disk of its state folder.`,
      );
    }
    this.state = { ...this.state, binding };
  }

  private exclusively<T>(work: () => Promise<T>): Promise<T> {
    return this.mutex.take(() => {
      if (this.closed) throw new BelayError('CLOSED', 'The store has stopped.');
      return work();
    });
  }
}

function newState(host: GateHost): StoreState {
  return { identity: `store:${host.random.id()}${host.random.id()}`, binding: UNBOUND };
}
