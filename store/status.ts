/** One disk of `belay store`. */
export interface DiskStatus {
  /** The export's name. */
  readonly name: string;
  readonly source: string;
  /** What its clients know the disk by. Empty while its fence cannot be opened. */
  readonly identity: string;
  /** Absent while it is not connected. */
  readonly sizeBytes?: number;
  /** The volume that it is bound to. */
  readonly holder?: { readonly volumeId: string; readonly epoch: number };
  readonly connections: number;
}

/** Its own fields are those of the first disk. */
export interface StoreStatus extends Omit<DiskStatus, 'name'> {
  /** Where the disks are exported. */
  readonly address: string;
  /** Absent in the first release's status. */
  readonly disks?: readonly DiskStatus[];
}
