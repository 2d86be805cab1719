import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect } from 'vitest';
import { BelayError } from '../../src/errors.js';
import { GIB, MIB } from '../../src/util/units.js';
import { MemoryDevice } from '../support/memory-device.js';
import { runTool, scratchFolder, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { nbdsh, serve, turn } from './rig.js';

/** Answers late and out of order, so that a buffer that is reused too early shows. */
function tardyDevice(sizeBytes) {
  const device = new MemoryDevice(sizeBytes);
  let count = 0;
  device.before = () => [undefined, turn(), turn().then(turn).then(turn)][count++ % 3];
  return device;
}

/** A device that holds nothing, so it can be of any size. */
function hollowDevice(sizeBytes) {
  const device = new MemoryDevice(0, { sizeBytes });
  device.zero = device.trim = async (offset, lengthBytes) => void device.requests.push([offset, lengthBytes]);
  return device;
}

testNeeding('nbdinfo')('nbdinfo sees every ability', async () => {
  const { uri } = await serve(new MemoryDevice(241_059));
  const info = JSON.parse(await runTool('nbdinfo', '--json', uri));
  const abilities = ['cache', 'df', 'fast_zero', 'flush', 'fua', 'multi_conn', 'trim', 'zero'];
  expect(info.exports[0]).toMatchObject({
    ...Object.fromEntries(abilities.map((ability) => [`can_${ability}`, true])),
    'export-size': 241_059,
    contexts: ['base:allocation'],
    block_size_minimum: 1,
    block_size_maximum: 32 * MIB,
  });
});

testNeeding('nbdcopy', 'qemu-img')('an image goes in by nbdcopy and qemu-img finds it again', async () => {
  const device = tardyDevice(24 * MIB);
  const { server, uri } = await serve(device);
  const image = scratchImage(24 * MIB);
  device.bytes.fill(9);
  writeFileSync(image, randomBytes(17 * MIB + 5), { flag: 'r+' });
  await runTool('nbdcopy', '--connections=4', '--flush', image, uri);
  expect(device.bytes.equals(readFileSync(image))).toBe(true);
  const socket = join(scratchFolder(), 'nbd.sock');
  await server.listen(`unix:${socket}`);
  await runTool('qemu-img', 'compare', '-f', 'raw', '-F', 'raw', image, `nbd+unix:///disk?socket=${socket}`);
});

testNeeding('fio')('fio verifies what it wrote at depth, and latencies are sampled', async () => {
  const samples = new Set();
  const onLatency = (name, command, latencyMs) => samples.add(`${name} ${command} ${latencyMs >= 0}`);
  const { uri } = await serve(tardyDevice(32 * MIB), { onLatency });
  const load =
    '--rw=randwrite --size=32M --bsrange=512-512k --iodepth=32 --verify=crc32c --verify_state_save=0';
  await runTool('fio', '--name=verify', '--ioengine=nbd', `--uri=${uri}`, ...load.split(' '));
  expect([...samples]).toEqual(expect.arrayContaining(['disk write true', 'disk read true']));
});

describe.each(['True', 'False'])('with structured replies %s', (structured) => {
  const connect = `h.set_request_structured_replies(${structured})\nh.connect_uri(uri)`;

  testNeeding('nbdsh')('32 MiB are written and read at an odd offset', async () => {
    const { uri } = await serve(tardyDevice(33 * MIB));
    await nbdsh(
      uri,
      `${connect}
import os
data = os.urandom(2**25)
h.pwrite(data, 512)
assert h.pread(2**25, 512) == data
if ${structured}:
    chunks = []
    h.pread_structured(2**25, 512, lambda *chunk: chunks.append(1), nbd.CMD_FLAG_DF)
    assert len(chunks) == 1`,
    );
  });

  testNeeding('nbdsh')('a bad request gets its error, and the connection lives', async () => {
    const device = new MemoryDevice(MIB);
    const { uri } = await serve(device);
    await nbdsh(
      uri,
      `${connect}
end = h.get_size()
status = lambda length, offset: h.block_status(length, offset, lambda *extents: 0)
write = lambda length, offset: h.pwrite(b"x" * length, offset)
for call in (h.pread, write, h.trim, h.zero, h.cache, status):
    assert errno_of(lambda: call(0, 0)) == "EINVAL"
    for length, offset in ((2, end - 1), (512, 2**64 - 256), (2**23, 0)):
        assert errno_of(lambda: call(length, offset)) == ("ENOSPC" if call in (write, h.zero) else "EINVAL")
assert errno_of(lambda: h.pwrite(b"x", 0, 0x80)) == "EINVAL"
assert errno_of(lambda: h.zero(512, 0, nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_NO_HOLE)) == "ENOTSUP"
h.pread(1, end - 1, nbd.CMD_FLAG_FUA)`,
    );
    expect(device.requests).toMatchObject([{ kind: 'read' }]);
  });

  testNeeding('nbdsh')("a device's failure is a reply, and floods no log", async () => {
    const device = new MemoryDevice(16 * MIB);
    const codes = { read: 'DAMAGED', write: 'NO_SPACE', flush: 'IO', trim: 'READ_ONLY' };
    device.before = ({ kind }) => codes[kind] && Promise.reject(new BelayError(codes[kind], 'It broke.'));
    device.extents = () => Promise.reject(new BelayError('IO', 'It broke.'));
    const { uri, logger } = await serve(device);
    await nbdsh(
      uri,
      `${connect}
for length in (1, 4096, 2**23):
    assert errno_of(lambda: h.pread(length, 0)) == "EIO"
    assert errno_of(lambda: h.pwrite(b"x" * length, 0)) == "ENOSPC"
assert errno_of(h.flush) == "EIO"
assert errno_of(lambda: h.trim(512, 0)) == "EPERM"
assert errno_of(lambda: h.block_status(512, 0, lambda *extents: 0)) == ("EIO" if ${structured} else "EINVAL")
h.zero(512, 0)`,
    );
    expect(logger.lines).toEqual([expect.stringContaining('It broke.')]);
  });
});

testNeeding('nbdsh')('flags and hints reach the device', async () => {
  const device = new MemoryDevice(8 * MIB);
  device.prefetch = async (offset) => void device.requests.push({ kind: 'prefetch', offset });
  await nbdsh(
    (await serve(device)).uri,
    `h.connect_uri(uri)
h.pwrite(b"x", 1, nbd.CMD_FLAG_FUA)
h.pwrite(b"x" * 2**23, 0, nbd.CMD_FLAG_FUA)
h.zero(2, 2, nbd.CMD_FLAG_NO_HOLE)
h.zero(3, 3, nbd.CMD_FLAG_FUA | nbd.CMD_FLAG_FAST_ZERO)
h.trim(4, 4, nbd.CMD_FLAG_FUA)
h.cache(5, 5)`,
  );
  expect(device.requests).toMatchObject([
    ...Array(3).fill({ kind: 'write', options: { fua: true } }),
    { kind: 'zero', options: { mayPunch: false } },
    { kind: 'zero', options: { mayPunch: true, fua: true } },
    { kind: 'trim', options: { fua: true } },
    { kind: 'prefetch', offset: 5 },
  ]);
});

testNeeding('nbdsh')('a read-only export refuses every change', async () => {
  const device = new MemoryDevice(MIB, { readOnly: true });
  await nbdsh(
    (await serve(device)).uri,
    `h.connect_uri(uri)
assert h.is_read_only()
for call in (lambda: h.pwrite(b"x", 0), lambda: h.zero(1, 0), lambda: h.trim(1, 0)):
    assert errno_of(call) == "EPERM"`,
  );
  expect(device.requests).toEqual([]);
});

testNeeding('nbdsh')('ranges of nearly 4 GiB reach the device exactly, beyond 32 bits', async () => {
  const device = hollowDevice(8 * GIB);
  await nbdsh(
    (await serve(device)).uri,
    'h.connect_uri(uri)\nh.trim(0xfffff000, 4096)\nh.zero(0xfffff000, 2**32 + 1)',
  );
  expect(device.requests).toEqual([
    [4096, 0xfffff000],
    [2 ** 32 + 1, 0xfffff000],
  ]);
});

testNeeding('nbdinfo', 'qemu-img')('maps are made of non-empty extents that add up to the size', async () => {
  const total = (extents) => extents.reduce((sum, { length }) => sum + (length || NaN), 0);
  for (const sizeBytes of [4 * GIB, 5 * GIB]) {
    const device = hollowDevice(sizeBytes);
    device.extents = async (offset, lengthBytes) => [
      {
        lengthBytes: Math.min(lengthBytes, offset === 0 ? 4096 : Infinity),
        hole: offset > 0,
        zero: offset > 0,
      },
    ];
    const map = JSON.parse(await runTool('nbdinfo', '--map', '--json', (await serve(device)).uri));
    expect([total(map), map[0].type, map[1].type]).toEqual([sizeBytes, 0, 3]);
  }
  const { uri } = await serve(new MemoryDevice(1000));
  // qemu rounds sizes up to whole sectors.
  expect(total(JSON.parse(await runTool('qemu-img', 'map', '-f', 'raw', '--output=json', uri)))).toBe(1024);
});

testNeeding('nbdsh')('exports are listed and opened by their exact names, also after a refusal', async () => {
  const { server, uri } = await serve(new MemoryDevice(1));
  const names = ['disk', '', 'n'.repeat(256), '/a/b', 'dísk 1'];
  names.slice(1).forEach((name, index) => server.add(name, new MemoryDevice(index + 2)));
  await nbdsh(
    uri,
    `h.set_opt_mode(True)
h.connect_uri(uri)
names = []
h.opt_list(lambda name, description: names.append(name))
assert names == ${JSON.stringify(names)}
for index, name in enumerate(names):
    h.set_export_name("unknown")
    assert errno_of(h.opt_go) == "ENOENT"
    h.set_export_name(name)
    h.opt_info()
    assert h.get_size() == index + 1
h.opt_go()
assert h.pread(5, 0) == bytes(5)`,
  );
});

testNeeding('nbdsh')('an old client gets in by EXPORT_NAME, with its padding', async () => {
  const { uri } = await serve(new MemoryDevice(512));
  await nbdsh(uri, 'h.set_handshake_flags(0)\nh.connect_uri(uri)\nassert h.pread(512, 0) == bytes(512)');
});
