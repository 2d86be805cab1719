import { nbdConnector } from '../../../nbd/connector.js';
import { BelayError, messageOf, rethrowBug } from '../../../src/errors.js';
import type { SessionOptions, SourceConnector } from '../../../src/source/connector.js';
import { Store } from '../../../store/store.js';
import type { SimProcess } from '../process.js';
import { SimSource, type SourceOptions } from '../source.js';
import type { World } from '../world.js';
import { networkOf } from './socket.js';

const ADDRESS = 'san:10809';
/** Longer than a write of a dead store takes to land. */
const RESTART_MS = 100;

/** The disk is modelled. Everyone reaches it through the shipped NBD client, NBD server and store. */
export class StoredSource extends SimSource {
  constructor(world: World, options: SourceOptions) {
    super(world, world.machine('san'), { ...options, fence: 'lease' });
  }

  /** Call it now and then, as a supervisor. */
  keepStoreRunning(): void {
    if (this.store?.alive) return;
    const process = (this.store = this.machine.start());
    const settings = { listen: ADDRESS, statePath: '/store', network: networkOf(process) };
    process.after(RESTART_MS, () => {
      Store.open(process.host, this.diskFor(process), settings).catch((error) => {
        rethrowBug(error);
        this.world.note(process.name, `fails: ${messageOf(error)}`);
        process.kill();
      });
    });
  }

  override connector(process: SimProcess): SourceConnector {
    const shipped = nbdConnector(`nbd://${ADDRESS}`, { network: networkOf(process) });
    const open = async (options: SessionOptions = {}) => {
      if (options.claim && process.alive) this.onClaim?.(options.claim, process);
      const session = await shipped.open(options);
      const write = session.write.bind(session);
      session.write = (offset, data, how) => {
        if (process.alive && options.maySend?.() !== false)
          this.world.check(() => this.onSend?.(offset, data, process));
        return write(offset, data, how);
      };
      return session;
    };
    return { uri: shipped.uri, open };
  }

  /** As with a file, a session can find out that the size has changed, and then ends. */
  private diskFor(process: SimProcess): SourceConnector {
    const open = async (options?: SessionOptions) => {
      const session = await super.connector(process).open(options);
      session.revalidate = async () => {
        if (session.info.sizeBytes === this.sizeBytes) return;
        session.destroy(new BelayError('UNREACHABLE', 'The disk has another size.'));
        await session.ended;
      };
      return session;
    };
    return { uri: this.uri, open };
  }
}
