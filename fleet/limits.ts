export const DEFAULT_COPIES = 2;
/** A circle's other members are etcd, and replicas that are being replaced. */
export const MAX_COPIES = 4;
