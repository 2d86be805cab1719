import { readFileSync } from 'node:fs';
import { MIB } from '../src/util/units.js';
import { freePort } from '../test/support/ports.js';
import type { Group } from './group.js';
import { HOST, run } from './processes.js';

const HOSTS = 8;

export const peers: Group = {
  name: 'peers',
  about: `${HOSTS} processes that read one image, started together`,
  async run(bench) {
    const { rig } = bench;
    const sizeBytes = (bench.pace.quick ? 32 : 256) * MIB;
    const log = rig.path('source.log');
    const disk = ['pattern', `size=${sizeBytes}`, 'rdelay=2ms', `logfile=${log}`];
    const source = await rig.nbdkit('the source', '--filter=log', '--filter=delay', ...disk);
    const ports = await Promise.all(Array.from({ length: HOSTS }, freePort));
    const others = ports.map((port) => `--peer ${HOST}:${port}`).join(' ');
    const hosts = await Promise.all(
      ports.map((port) => {
        const flags = `--read-only --sequential-cutoff 0 --log-size 4M --peer-listen ${HOST}:${port} ${others}`;
        return rig.serve(source.uri, { cacheBytes: sizeBytes + 16 * MIB, flags });
      }),
    );
    await Promise.all(hosts.map(({ uri }) => run('nbdcopy', '--no-extents', uri, 'null:')));
    // Counted at the source, so it includes what each host samples when it starts.
    const reads = [...readFileSync(log, 'utf8').matchAll(/ Read id=\d+ offset=\S+ count=(\S+)/g)];
    const readBytes = reads.reduce((sum, [, count]) => sum + Number(count), 0);
    if (readBytes < sizeBytes)
      throw new Error("The source's log shows less than the image, so it was misread.");
    bench.figure({
      name: `Read from the source by ${HOSTS} hosts that each read all of an image`,
      value: readBytes / sizeBytes,
      unit: 'x its size',
    });
  },
};
