import { BLOCK_BYTES, type BlockDevice, type DeviceInfo, DONE, refuseWrite } from '../block-device.js';
import { BelayError } from '../errors.js';
import type { Epoch, Sequence } from '../log/record.js';
import type { CacheContext } from './context.js';

/**
 * One instant of the disk: write-back brings the source to the record `cut`, and goes no further. As a device, it
 * reads the source. It gives way to whatever else needs write-back, and has then failed for good.
 */
export class Snapshot implements BlockDevice {
  readonly cut: Sequence;
  readonly info: DeviceInfo;
  private readonly epoch: Epoch;
  private readonly hadReplica: boolean;
  private missingReplicas: number;
  private failure: BelayError | undefined;

  /** `obstacle` says why write-back cannot keep to the cut, if it cannot. */
  constructor(
    private readonly context: CacheContext,
    private readonly obstacle: (cut: Sequence) => string | undefined,
  ) {
    this.cut = context.dirty.log.tail;
    this.info = { ...context.link.info, readOnly: true };
    this.epoch = context.replication.terms.epoch;
    this.hadReplica = context.replication.terms.hasInSyncReplica;
    this.missingReplicas = context.replication.terms.missingReplicas;
  }

  /** Ask before each decision of write-back: an obstacle that has passed may have let newer data through. */
  holds(): boolean {
    const why = this.failure ? undefined : (this.circleObstacle() ?? this.obstacle(this.cut));
    if (why) this.end(why);
    return !this.failure;
  }

  /** Whether the source is the instant now. Throws if it never will be. */
  isReached(): boolean {
    if (!this.holds()) throw this.failure!;
    return this.context.dirty.log.mark >= this.cut;
  }

  end(why: string): void {
    this.failure ??= new BelayError('IO', `the snapshot gave way, because ${why}.`);
  }

  async read(offset: number, target: Buffer): Promise<void> {
    if (!this.isReached()) throw new BelayError('IO', 'the source has not reached the snapshot yet');
    const lead = offset % BLOCK_BYTES;
    const wholeBytes = Math.ceil((lead + target.length) / BLOCK_BYTES) * BLOCK_BYTES;
    const whole = wholeBytes === target.length ? target : Buffer.allocUnsafe(wholeBytes);
    await this.context.link.read((offset - lead) / BLOCK_BYTES, whole);
    // Write-back may have gone on while the read was under way.
    if (!this.holds()) throw this.failure!;
    if (whole !== target) whole.copy(target, 0, lead);
  }

  readonly write = (): Promise<void> => refuseWrite('a snapshot cannot be written');
  readonly zero = this.write;
  readonly trim = this.write;

  flush(): Promise<void> {
    return DONE;
  }

  close(): Promise<void> {
    this.end('it has ended');
    return DONE;
  }

  private circleObstacle(): string | undefined {
    const { replication } = this.context;
    const { gate, hasInSyncReplica, missingReplicas } = replication.terms;
    if (this.epoch === 0 || replication.leasedEpoch() !== this.epoch) return 'this host has lost its lease';
    if (this.hadReplica && !hasInSyncReplica) return 'the last replica was lost';
    if (missingReplicas > this.missingReplicas) return 'the volume has become degraded';
    this.missingReplicas = missingReplicas;
    if (gate !== 'open') return 'the volume is degraded, or is not in write-back mode';
  }
}
