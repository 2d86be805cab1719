// What a reload would do.
export interface Step {
  /** Such as "add the volume db". */
  readonly change: string;
  apply(): Promise<void> | void;
}

export interface Plan {
  readonly steps: Step[];
  readonly needsRestart: string[];
}

export function changedKeys<T extends object>(one: T, other: T): (keyof T & string)[] {
  const keys = Object.keys({ ...one, ...other }) as (keyof T & string)[];
  return keys.filter((key) => JSON.stringify(one[key]) !== JSON.stringify(other[key]));
}
