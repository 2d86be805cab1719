// Against a made-up /sys and nbd-client. The lab runs the same code on a real kernel.
import { once } from 'node:events';
import { fstatSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CONNECTIONS, NbdDevices } from '../../daemon/attach/devices.js';
import { Keeper } from '../../daemon/attach/keeper.js';
import { negotiate, openSentinel } from '../../daemon/attach/kernel-socket.js';
import { describeLineage } from '../../daemon/attach/lineage.js';
import { withRealName } from '../../daemon/attach/real-name.js';
import { nbdConnector } from '../../nbd/connector.js';
import { NbdServer, NOTICE_ANSWER_MS } from '../../nbd/server.js';
import { MIB } from '../../src/util/units.js';
import { MemoryDevice } from '../support/memory-device.js';
import { eventually, scratchFolder } from '../support/processes.js';

const OPTIONS = { blockBytes: 512, timeoutMs: 30_000 };
const DB = { address: '127.0.0.1:10809', name: 'db' };

function machine() {
  const root = scratchFolder();
  const put = (path, content = '') => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content, { mode: 0o755 });
  };
  put('sys/module/nbd/version');
  put('proc/sys/net/core/netdev_max_backlog');
  put('proc/self/status', 'CapEff:\t000001ffffffffff\n');
  for (const name of ['nbd0', 'nbd1', 'nbd10']) {
    put(`dev/${name}`);
    put(`sys/block/${name}/size`, String(MIB / 512));
  }
  put(
    'sbin/nbd-client',
    `#!/bin/sh\ncd ${root}; echo "$*" >> calls
    if [ "$1" = -d ]; then rm sys/block/\${2#/dev/}/pid; else echo $$ > sys/block/\${3#/dev/}/pid; fi`,
  );
  const calls = () => readFileSync(join(root, 'calls'), 'utf8').trim().split('\n');
  return { root, put, calls, devices: new NbdDevices(root) };
}

async function serve(address, exports, lineage?) {
  const server = new NbdServer();
  for (const [name, sizeBytes] of Object.entries(exports))
    server.add(name, new MemoryDevice(sizeBytes), { description: describeLineage(lineage) });
  onTestFinished(() => server.destroy());
  return { server, address: await server.listen(address) };
}

test('a missing module, tool and permission are each named with the fix', () => {
  expect(() => new NbdDevices(scratchFolder()).checkReady()).toThrow(
    /modprobe nbd.*\n.*install nbd-client.*\n.*sudo/,
  );
  expect(() => machine().devices.checkReady()).not.toThrow();
});

test('auto takes the first free device, and finds it again', async () => {
  const { devices, put, calls } = machine();
  put('sys/block/nbd0/pid', '1');
  expect(devices.choose('auto', DB)).toBe('/dev/nbd1');
  await devices.connect('/dev/nbd1', DB, OPTIONS);
  expect(calls()).toEqual(['127.0.0.1 10809 /dev/nbd1 -name db -connections 2 -block-size 512 -timeout 30']);
  expect(devices.choose('auto', DB)).toBe('/dev/nbd1');
  expect(devices.choose('auto', { ...DB, name: 'web' })).toBe('/dev/nbd10');
  expect(() => devices.choose('/dev/nbd10', DB)).toThrow(/is \/dev\/nbd1 already/);
});

test('a device that someone else has connected since is not taken for ours', async () => {
  const { devices, put } = machine();
  await devices.connect('/dev/nbd0', DB, OPTIONS);
  put('sys/block/nbd0/pid', '1');
  expect(() => devices.choose('/dev/nbd0', DB)).toThrow(/has another disk/);
});

test("nbd-client's complaint is passed on", async () => {
  const { devices, put } = machine();
  put('sbin/nbd-client', '#!/bin/sh\necho "Error: no luck" >&2; exit 1');
  await expect(devices.connect('/dev/nbd0', DB, OPTIONS)).rejects.toThrow(
    'nbd-client failed: Error: no luck',
  );
});

test('a kernel that hides its NBD driver from a container is named, with the way out', async () => {
  const { devices, put, root } = machine();
  rmSync(join(root, 'proc/sys/net'), { recursive: true });
  put('sbin/nbd-client', `#!/bin/sh\necho "Error: Couldn't resolve the nbd netlink family" >&2; exit 1`);
  await expect(devices.connect('/dev/nbd0', DB, OPTIONS)).rejects.toThrow("the host's network");
});

test('a device with a mounted partition goes only by force', async () => {
  const { devices, put } = machine();
  await devices.connect('/dev/nbd1', DB, OPTIONS);
  await devices.connect('/dev/nbd10', { ...DB, name: 'web' }, OPTIONS);
  put('proc/mounts', '/dev/nbd10p2 /srv ext4 rw 0 0\n');
  await devices.disconnect('/dev/nbd1', false);
  await expect(devices.disconnect('/dev/nbd10', false)).rejects.toThrow('/dev/nbd10p2 is mounted on /srv');
  expect(['/dev/nbd1', '/dev/nbd10'].map((device) => devices.isConnected(device))).toEqual([false, true]);
  await devices.disconnect('/dev/nbd10', true);
  expect(devices.isConnected('/dev/nbd10')).toBe(false);
});

test("negotiating learns the export's real name, and says why it cannot", async () => {
  const { address } = await serve('127.0.0.1:0', { 'dísk 1': MIB });
  expect(await negotiate({ address, name: '' })).toEqual({ name: 'dísk 1', sizeBytes: MIB });
  await expect(negotiate({ address, name: 'web' })).rejects.toThrow('does not export "web"');
});

test('the keeper reconnects after a restart, but not to a smaller disk, and ends with the device', async () => {
  const { devices, root } = machine();
  const target = { address: `unix:${root}/nbd`, name: 'db' };
  await devices.connect('/dev/nbd0', target, OPTIONS);
  const offered = [];
  const control = {
    holdFor: vi.fn(),
    resendAfter: vi.fn(),
    offerSocket: (descriptor) => offered.push(fstatSync(descriptor).isSocket()),
    lostConnection: vi.fn(() => false),
    close: vi.fn(),
  };
  const logger = { warn: vi.fn(), info: vi.fn() };
  const smaller = await serve(target.address, { db: MIB / 2 });
  const running = new Keeper(devices, '/dev/nbd0', target, control, 30_000).run(logger);
  await eventually(() => logger.warn.mock.calls.length > 0);
  expect(logger.warn.mock.calls[0][0]).toMatch(/another disk/);
  expect(offered).toEqual([]);

  await smaller.server.close();
  await serve(target.address, { db: MIB });
  await eventually(() => logger.info.mock.calls.length > 0);
  control.lostConnection.mockReturnValueOnce(true);
  await eventually(() => offered.length === 2 * CONNECTIONS);
  expect(offered).not.toContain(false);

  rmSync(join(root, 'sys/block/nbd0/pid'));
  await running;
  expect(control.holdFor).toHaveBeenCalledWith(600);
});

test('a planned stop shortens the timeout before it closes the connections, so that lost requests are sent again soon', async () => {
  const { devices, root } = machine();
  const target = { address: `unix:${root}/nbd`, name: 'db' };
  const server = new NbdServer({ closeNoticeMs: 2000 });
  server.add('db', new MemoryDevice(MIB));
  await server.listen(target.address);
  await devices.connect('/dev/nbd0', target, OPTIONS);
  const control = {
    holdFor() {},
    resendAfter: vi.fn(),
    offerSocket: vi.fn(),
    lostConnection: () => false,
    close() {},
  };
  const running = new Keeper(devices, '/dev/nbd0', target, control, 30_000).run({ warn() {}, info() {} });
  await eventually(() => control.offerSocket.mock.calls.length === CONNECTIONS);
  const kernel = await nbdConnector(`nbd+unix:///db?socket=${root}/nbd`).open();
  await kernel.flush();
  const closing = server.close();
  await eventually(() => control.resendAfter.mock.lastCall[0] === 1);
  await kernel.flush();
  await closing;
  await serve(target.address, { db: MIB });
  await eventually(() => control.resendAfter.mock.lastCall[0] === 30);
  await devices.disconnect('/dev/nbd0', true);
  await running;
});

test('a planned stop serves on until a slow keeper has taken notice', async () => {
  const { root } = machine();
  const server = new NbdServer({ closeNoticeMs: 1 });
  server.add('db', new MemoryDevice(MIB));
  const address = await server.listen(`unix:${root}/nbd`);
  const sentinel = Object.assign(await openSentinel({ address, name: 'db' }), { allowHalfOpen: true });
  sentinel.removeAllListeners('end');
  const kernel = await nbdConnector(`nbd+unix:///db?socket=${root}/nbd`).open();
  await kernel.flush();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const closing = server.close();
  await once(sentinel, 'end');
  await vi.advanceTimersByTimeAsync(NOTICE_ANSWER_MS / 2);
  await kernel.flush();
  vi.useRealTimers();
  sentinel.end();
  await closing;
  await expect(kernel.flush()).rejects.toThrow();
});

test.each([
  ['v.1.7', true, true],
  ['v.7', true, false],
  ['v.1.7', false, false],
])(
  'after a failover to lineage %s, a device with every address (%s) is reconnected: %s',
  async (lineage, hasAll, goesOn) => {
    const { devices, root } = machine();
    const [lost, promoted] = [`unix:${root}/lost`, `unix:${root}/promoted`];
    const target = hasAll
      ? { address: lost, alternates: [promoted], name: 'db' }
      : { address: promoted, name: 'db' };
    await devices.connect('/dev/nbd0', target, { ...OPTIONS, lineage: 'v.1' });
    await serve(promoted, { db: MIB }, lineage);
    const control = {
      holdFor() {},
      resendAfter() {},
      offerSocket: vi.fn(),
      lostConnection: () => false,
      close() {},
    };
    const warn = vi.fn();
    const running = new Keeper(devices, '/dev/nbd0', target, control, 30_000).run({ warn, info() {} });
    await eventually(() => warn.mock.calls.length + control.offerSocket.mock.calls.length > 0);
    expect(control.offerSocket.mock.calls.length > 0).toBe(goesOn);
    await devices.disconnect('/dev/nbd0', true);
    await running;
  },
);

test('in a container, where the kernel reports no dead connection, the keeper goes on offering new ones', async () => {
  const { devices, root } = machine();
  rmSync(join(root, 'proc/sys/net'), { recursive: true });
  const target = { address: `unix:${root}/nbd`, name: 'db' };
  await serve(target.address, { db: MIB });
  await devices.connect('/dev/nbd0', target, OPTIONS);
  const control = {
    holdFor: vi.fn(),
    resendAfter: vi.fn(),
    offerSocket: vi.fn(),
    lostConnection: () => false,
    close: vi.fn(),
  };
  const logger = { warn: vi.fn(), info: vi.fn() };
  const running = new Keeper(devices, '/dev/nbd0', target, control, 30_000).run(logger);
  await eventually(() => control.offerSocket.mock.calls.length >= 2 * CONNECTIONS);
  await devices.disconnect('/dev/nbd0', true);
  await running;
  expect([...logger.warn.mock.calls, ...logger.info.mock.calls]).toEqual([]);
});

test.each(['v.2', undefined])(
  'a later keeper offers no socket to lineage %s, and says why',
  async (other) => {
    const { devices, root } = machine();
    const target = { address: `unix:${root}/nbd`, name: 'db' };
    await devices.connect('/dev/nbd0', target, { ...OPTIONS, lineage: 'v.1' });
    const control = {
      holdFor: vi.fn(),
      resendAfter: vi.fn(),
      offerSocket: vi.fn(),
      lostConnection: () => false,
      close: vi.fn(),
    };
    const logger = { warn: vi.fn(), info: vi.fn() };
    const running = new Keeper(new NbdDevices(root), '/dev/nbd0', target, control, 30_000).run(logger);
    await eventually(() => logger.warn.mock.calls.length > 0);
    const changed = await serve(target.address, { db: MIB }, other);
    await eventually(() =>
      logger.warn.mock.calls.some(([line]) => /unmount it, and attach again/.test(line)),
    );
    expect(control.offerSocket).not.toHaveBeenCalled();

    await changed.server.close();
    await serve(target.address, { db: MIB }, 'v.1');
    await eventually(() => logger.info.mock.calls.length > 0);
    expect(control.offerSocket).toHaveBeenCalledTimes(CONNECTIONS);

    await devices.disconnect('/dev/nbd0', true);
    await running;
    expect(devices.lineageOf('/dev/nbd0')).toBeUndefined();
  },
);

test('an attached export with no name can be taken up while its server is away', async () => {
  const { devices } = machine();
  const { server, address } = await serve('127.0.0.1:0', {});
  await server.destroy();
  const nameless = { address, name: '' };
  await devices.connect('/dev/nbd0', nameless, OPTIONS);
  expect(await withRealName(devices, '/dev/nbd0', nameless)).toEqual(nameless);
  await expect(withRealName(devices, '/dev/nbd1', nameless)).rejects.toThrow('Cannot attach');
});
