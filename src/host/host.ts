import type { Clock } from './clock.js';
import type { Disk } from './disk.js';
import type { Transport } from './transport.js';

export interface Random {
  /** In [0, 1). */
  fraction(): number;
  /** 16 hex digits that cannot be guessed. */
  id(): string;
}

/** Messages are whole sentences for operators. pino fits. */
export interface Logger {
  debug(message: string): void;
  info(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}

/** Everything that the cache and its protocols take from the machine, so that a simulator can stand in. */
export interface Host {
  /** Names this machine to people. */
  readonly name: string;
  /** The same for all processes on one running kernel, in containers too. */
  readonly machineId?: string;
  readonly clock: Clock;
  readonly random: Random;
  readonly disk: Disk;
  readonly transport: Transport;
  readonly logger: Logger;
}
