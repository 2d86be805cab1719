/** Ctrl-C under npm arrives twice: from the terminal, and passed on. */
const ECHO_MS = 500;

/** The signals that stop a daemon. Each further one makes the stop more abrupt. */
export class StopRequests {
  readonly #waiting = new Set<() => void>();
  #lastMs: number | undefined;
  /** SIGUSR2 says that a start will follow. */
  forRestart = false;

  constructor(withStdin = false) {
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => this.#request());
    process.on('SIGUSR2', () => {
      this.forRestart = true;
      this.#request();
    });
    if (withStdin) process.stdin.on('end', () => this.#lastMs ?? this.#request()).resume();
  }

  /** Resolves once there has been any. */
  first(): Promise<void> {
    return this.#lastMs === undefined ? this.next() : Promise.resolve();
  }

  next(): Promise<void> {
    return new Promise((resolve) => this.#waiting.add(resolve));
  }

  #request(): void {
    if (this.#lastMs !== undefined && performance.now() - this.#lastMs < ECHO_MS) return;
    this.#lastMs = performance.now();
    for (const resolve of this.#waiting) resolve();
    this.#waiting.clear();
  }
}
