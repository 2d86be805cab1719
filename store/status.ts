/** The disk of `belay store`. */
export interface StoreStatus {
  readonly source: string;
  /** Where it is exported. */
  readonly address: string;
  /** What its clients know the disk by. */
  readonly identity: string;
  /** Absent while it is not connected. */
  readonly sizeBytes?: number;
  /** The volume that it is bound to. */
  readonly holder?: { readonly volumeId: string; readonly epoch: number };
  readonly connections: number;
}
