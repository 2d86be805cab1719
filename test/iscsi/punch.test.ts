import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/util/units.js';
import { bytesWith, OPCODE, ScriptedTarget, sense } from './scripted-target.js';
import { failure, filled, open } from './support.js';

const SIZE_BYTES = 16 * MIB;
const PUNCH = { mayPunch: true };
const isBlank = (bytes) => bytes.equals(Buffer.alloc(bytes.length));
const sentBytes = (commands) => commands.reduce((sum, { cdb }) => sum + 512 * cdb.readUInt32BE(10), 0);

/** As LIO does, it promises zeros, and passes an unmap on to a disk that discards whole chunks only. */
async function startLio({ chunkBytes = 512, granule = '00000000', commands = 'c4', ...changes } = {}) {
  const target = await ScriptedTarget.start({
    model: 'LIO-ORG disk',
    disk: filled(1, SIZE_BYTES),
    provisioning: 'c0',
    pages: {
      0x83: bytesWith(16, { 2: '000c', 4: '010300085001405000000001' }),
      0xb0: bytesWith(64, { 20: '00001fff', 28: granule, 40: '00001fff' }),
      0xb2: bytesWith(8, { 5: commands }),
    },
    ...changes,
  });
  const execute = target.execute.bind(target);
  target.execute = (command) => {
    const { cdb, data } = command;
    const isUnmap = cdb[0] === OPCODE.unmap;
    if (!isUnmap && !(cdb[0] === OPCODE.writeSame && cdb[1] & 8)) return execute(command);
    const [sector, count] = isUnmap
      ? [12, 16].map((at) => data.readUInt32BE(at))
      : [6, 10].map((at) => cdb.readUInt32BE(at));
    const start = Math.ceil((sector * 512) / chunkBytes) * chunkBytes;
    const end = Math.floor(((sector + count) * 512) / chunkBytes) * chunkBytes;
    if (start < end) target.disk.fill(0, start, end);
    return {};
  };
  const filling = () => target.sent(OPCODE.writeSame).filter(({ cdb }) => cdb[1] === 0);
  return { target, filling, session: await open(target.uri, {}, { pollMs: 600_000 }) };
}

test.each([
  ['discards any sector', {}, true],
  ['has UNMAP alone', { commands: '84' }, true],
  ['discards chunks of 192 KiB, and says so', { chunkBytes: 192 * KIB, granule: '00000180' }, true],
  ['discards chunks of 64 KiB, and does not say so', { chunkBytes: 64 * KIB }, true],
  ['discards chunks of 4 MiB, and does not say so', { chunkBytes: 4 * MIB }, false],
  ['ignores discards', { chunkBytes: 2 * SIZE_BYTES }, false],
])('exactly the range is zeroed on a LUN that %s', async (_, options, staysThin) => {
  const { target, session, filling } = await startLio(options);
  const expected = filled(1, SIZE_BYTES);
  for (const [offset, lengthBytes] of [
    [4096, 8192],
    [MIB - 4096, 14 * MIB + 8192],
  ]) {
    await session.zero(offset, lengthBytes, PUNCH);
    expect(target.disk.equals(expected.fill(0, offset, offset + lengthBytes))).toBe(true);
  }
  expect([session.info.canPunch, sentBytes(filling()) < 2 * MIB]).toEqual([staysThin, staysThin]);
  expect(session.warnings).toEqual(staysThin ? [] : [expect.stringContaining('failed to zero')]);
});

test('blank space proves nothing, and only zeros are written to find out', async () => {
  const disk = Buffer.alloc(SIZE_BYTES).fill(1, 9 * MIB, 9 * MIB + 512);
  const { target, session } = await startLio({ chunkBytes: 2 * SIZE_BYTES, disk });
  await session.zero(0, SIZE_BYTES, PUNCH);
  expect(target.commands.every(({ data }) => isBlank(data))).toBe(true);
  expect(isBlank(disk)).toBe(true);
});

test('once it is proved, whole chunks are not read back', async () => {
  const { target, session } = await startLio();
  for (let round = 0; round < 3; round++) await session.zero(0, SIZE_BYTES, PUNCH);
  expect([isBlank(target.disk), sentBytes(target.sent(OPCODE.read))]).toEqual([true, 2 * MIB]);
});

test.each([
  ['IO', sense(3, 0x0c00)],
  ['NO_SPACE', sense(7, 0x2707)],
  ['READ_ONLY', sense(7, 0x2700)],
])('a zeroing fails alone with %s, and the LUN is still thin', async (code, reply) => {
  const { target, session } = await startLio();
  await session.zero(0, 4096, PUNCH);
  target.onCommand = () => reply;
  await expect(session.zero(4096, 4096, PUNCH)).rejects.toMatchObject(failure(code));
  target.onCommand = () => {};
  await session.zero(4096, 4096, PUNCH);
  expect([session.info.canPunch, isBlank(target.disk.subarray(0, 8192))]).toEqual([true, true]);
});

test('a LUN of LIO that does not promise zeros is warned of, with the setting', async () => {
  const { session } = await startLio({ provisioning: '80' });
  expect(session.warnings).toEqual([expect.stringContaining('unmap_zeroes_data=1')]);
});
