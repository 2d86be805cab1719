import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFailed, onTestFinished, test } from 'vitest';
import { MIB } from '../../../src/util/units.js';
import { runTool, scratchImage } from '../../support/nbdkit.js';
import { testNeeding } from '../../support/needs.js';
import { freePort } from '../../support/ports.js';
import { eventually, scratchFolder, startReplica, startServe } from '../../support/processes.js';
import { bootSector, GUEST_BLOCKS } from './guest.js';

/** Two hosts that share a file, and their replica. */
async function twoHosts(source) {
  const replica = await startReplica({ 'allow-source': source });
  const flags = {
    source,
    replica: replica.peer,
    share: true,
    'peer-listen': '127.0.0.1:0',
    'heartbeat-timeout': '10s',
  };
  return [await startServe(flags), await startServe(flags)];
}

/** Its monitor is on standard input. */
function startVm({ uri }, ...words) {
  const debugConsole = join(scratchFolder(), 'console');
  const machine = `-accel tcg -m 16 -nodefaults -display none -monitor stdio -debugcon file:${debugConsole}`;
  const drive = `file=${uri},format=raw,if=virtio,cache=none`;
  const child = spawn('qemu-system-x86_64', [...machine.split(' '), '-drive', drive, ...words]);
  const exited = once(child, 'close');
  onTestFinished(() => child.kill('SIGKILL') && exited);
  let said = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (said += text));
  onTestFailed(() => console.error(said.slice(-1500)));
  const tell = (command) => child.stdin.write(`${command}\n`);
  const writes = () => {
    const marks = readFileSync(debugConsole, 'latin1');
    expect(marks).not.toContain('!');
    return marks.length;
  };
  return {
    tell,
    writes,
    said: () => said,
    quit: () => (tell('quit'), exited),
    async outwrite(count) {
      const before = await eventually(writes);
      await eventually(() => writes() > before + count);
    },
  };
}

testNeeding('qemu-system-x86_64')(
  'a VM migrates live, the volume follows it, and its disk is never drained or wrong',
  async () => {
    const image = scratchImage(4 * MIB);
    writeFileSync(image, bootSector(), { flag: 'r+' });
    const untouched = readFileSync(image);
    const [here, there] = await twoHosts(image);
    const first = startVm(here);
    await first.outwrite(GUEST_BLOCKS / 2);

    const incoming = join(scratchFolder(), 'incoming');
    const second = startVm(there, '-incoming', `unix:${incoming}`);
    await eventually(() => existsSync(incoming));
    first.tell(`migrate unix:${incoming}`);
    await second.outwrite(GUEST_BLOCKS / 2);
    first.tell('info migrate');
    await eventually(() => /status:\s+completed/i.test(first.said()));
    await first.quit();

    const { code, stdout } = await here.run('handover', `--to=${there.peer}`);
    expect([code, stdout]).toEqual([0, expect.stringContaining(`${there.peer} owns the volume now`)]);
    expect(await here.stop()).toBe(0);
    await second.outwrite(GUEST_BLOCKS);
    await second.quit();
    expect(readFileSync(image).equals(untouched)).toBe(true);

    expect(await there.stop()).toBe(0);
    const disk = readFileSync(image);
    const counts = Array.from({ length: GUEST_BLOCKS }, (_, at) => disk.readUInt16LE((1 + at) * 4096));
    // The last write may have been made, and not yet reported.
    expect(Math.max(...counts) - first.writes() - second.writes()).toBeOneOf([0, 1]);
    expect(Math.max(...counts) - Math.min(...counts)).toBe(GUEST_BLOCKS - 1);
  },
  240_000,
);

testNeeding('qemu-io')(
  'status shows who shares, commands for the owner say where it is, and a sharer follows an owner that stops',
  async () => {
    const [owner, sharer] = await twoHosts(scratchImage(8 * MIB));
    const io = ({ uri }, command) => runTool('qemu-io', '-f', 'raw', '-c', command, uri);
    await io(sharer, 'write -P 7 1000 3M');
    await io(owner, 'read -P 7 1000 3M');
    expect((await owner.run('status')).stdout).toMatch(new RegExp(`Sharer +${sharer.peer}.*joined`));
    const refused = await sharer.run('handover', `--to=${owner.peer}`);
    expect([refused.code, refused.stderr]).toEqual([
      1,
      expect.stringContaining(`the host at ${owner.peer} does`),
    ]);
    expect(await owner.stop()).toBe(0);
    await io(sharer, 'read -P 7 1000 3M');
    expect((await sharer.volume()).sharing.role).toBe('owner');
  },
  120_000,
);

test('sharers dial the address that the owner advertises', async () => {
  const source = scratchImage(MIB);
  const replica = await startReplica({ 'allow-source': source });
  const port = await freePort();
  const flags = { source, replica: replica.peer, share: true };
  await startServe({ ...flags, 'peer-listen': `127.0.0.1:${port}`, advertise: `localhost:${port}` });
  const sharer = await startServe({ ...flags, 'peer-listen': '127.0.0.1:0' });
  expect((await sharer.volume()).sharing.owner).toBe(`localhost:${port}`);
});
