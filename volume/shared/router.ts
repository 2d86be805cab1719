import { BelayError } from '../../src/errors.js';
import { malformed, type Rpc } from '../../src/net/rpc.js';
import { isHotList } from '../../src/read-cache/hot-list.js';
import type { ShareContext } from './context.js';
import type { LockServer } from './lock-server.js';
import { LogTransfer } from './log-transfer.js';
import type { Join, Offer, Welcome } from './protocol.js';
import { serveSharer } from './sharer-calls.js';
import type { Uplink } from './uplink.js';

/** While the host looks for an owner, it has neither. */
interface Role {
  readonly lockServer: LockServer | undefined;
  readonly uplink: Uplink | undefined;
}

/** A volume, as other hosts reach it. Each call is a connection's first, and takes the connection over. */
export class Router {
  private transfer: LogTransfer | undefined;
  private hotList: Buffer | undefined;

  constructor(
    private readonly context: ShareContext,
    private readonly role: () => Role,
  ) {}

  async join(rpc: Rpc, join: Join): Promise<Welcome> {
    // The hosts that follow a handover are here before this one has won its epoch.
    await this.context.volume.waiters.until(() => rpc.endReason !== undefined || !this.isAboutToOwn());
    const { lockServer } = this.role();
    if (!lockServer || lockServer.isClosed) throw new BelayError('NOT_FOUND', 'it does not own the volume');
    const { sharer, welcome } = await lockServer.join(rpc, join);
    serveSharer(lockServer, sharer, rpc);
    return welcome;
  }

  attend(rpc: Rpc, ticket: string): void {
    const { lockServer } = this.role();
    if (!lockServer) throw new BelayError('NOT_FOUND', 'it does not own the volume');
    lockServer.attend(rpc, ticket);
  }

  async offer(rpc: Rpc, offer: Offer, hotList: Buffer): Promise<string> {
    const { context, transfer: former } = this;
    const { host, folder, settings } = context.volume;
    const { outbox } = context;
    const { uplink } = this.role();
    const { epoch } = offer.record;
    if (settings.readOnly)
      throw new BelayError(
        'READ_ONLY',
        `${host.name} serves with --read-only, and so never owns the volume.`,
      );
    if (!isHotList(hotList)) throw malformed('hot list');
    // An offer that was delayed must not wipe the copy that a later one has sealed.
    const isStale = former?.offer.record.epoch === epoch && former.offer.attempt >= offer.attempt;
    if (isStale || !uplink?.hasLease || uplink.welcome.epoch !== epoch || outbox.session !== offer.session)
      throw new BelayError('NO_LEASE', `${host.name} is not joined to this owner now. Try again.`);
    this.hotList = hotList;
    // A standby's log is counted on as it is, and an owner that knows it as one sends no other.
    if (offer.record.standbys?.includes(folder.data.id)) return folder.data.id;
    if (settings.standby) throw new BelayError('NO_LEASE', `${host.name} is not in sync yet. Try again.`);
    this.transfer = new LogTransfer(host, folder, rpc, offer, former?.close());
    await this.transfer.ready;
    return folder.data.id;
  }

  /** What a handover brought for the read cache to warm from. It is given out once. */
  takeHotList(): Buffer | undefined {
    const { hotList } = this;
    this.hotList = undefined;
    return hotList;
  }

  /** Ends any copy that is under way, so that a replicator may have the folder. */
  leaveFolder(): Promise<void> | undefined {
    return this.transfer?.close();
  }

  /** It has sealed a copy, and has not yet heard what became of the handover. */
  isAboutToOwn(): boolean {
    const { lockServer, uplink } = this.role();
    const { isSealed, offer } = this.transfer ?? {};
    return isSealed === true && !lockServer && (!uplink || uplink.welcome.epoch === offer!.record.epoch);
  }
}
