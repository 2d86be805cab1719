export const DEFAULT_COPIES = 2;
/** A circle's other seats are etcd's, and those of replicas that are being replaced. */
export const MAX_COPIES = 4;
