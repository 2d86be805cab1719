import {
  allData,
  type BlockDevice,
  type DeviceInfo,
  DONE,
  type Extent,
  type WriteOptions,
  type ZeroOptions,
} from '../src/block-device.js';

/** Lets the device behind an export be replaced while clients stay connected. Meanwhile their requests wait. */
export class SwitchableDevice implements BlockDevice {
  #held: Promise<unknown> | undefined;

  constructor(private inner: BlockDevice) {}

  /** If `next` rejects, the old device stays. */
  replace(next: () => Promise<BlockDevice>): Promise<void> {
    const replaced = next()
      .then((device) => void (this.inner = device))
      .finally(() => (this.#held = undefined));
    this.#held = Promise.allSettled([replaced]);
    return replaced;
  }

  get info(): DeviceInfo {
    return this.inner.info;
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.#held ? this.#later('read', offset, target) : this.inner.read(offset, target);
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.#held ? this.#later('write', offset, data, options) : this.inner.write(offset, data, options);
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.#held
      ? this.#later('zero', offset, lengthBytes, options)
      : this.inner.zero(offset, lengthBytes, options);
  }

  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    return this.#held
      ? this.#later('trim', offset, lengthBytes, options)
      : this.inner.trim(offset, lengthBytes, options);
  }

  flush(): Promise<void> {
    return this.#held ? this.#later('flush') : this.inner.flush();
  }

  async extents(offset: number, lengthBytes: number): Promise<Extent[]> {
    while (this.#held) await this.#held;
    return this.inner.extents?.(offset, lengthBytes) ?? allData(lengthBytes);
  }

  prefetch(offset: number, lengthBytes: number): Promise<void> {
    return (this.#held ? undefined : this.inner.prefetch?.(offset, lengthBytes)) ?? DONE;
  }

  close(): Promise<void> {
    return this.inner.close();
  }

  /** Apart from the methods above, so that they allocate no closure. */
  async #later<Name extends 'read' | 'write' | 'zero' | 'trim' | 'flush'>(
    name: Name,
    ...request: Parameters<BlockDevice[Name]>
  ): Promise<void> {
    await this.#held;
    await Reflect.apply(this[name], this, request);
  }
}
