import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { iscsiConnector } from '../../iscsi/connector.js';
import { discover } from '../../iscsi/discover.js';
import { namesOf } from '../../iscsi/identity.js';
import { parseLunUri } from '../../iscsi/uri.js';
import { ScriptedTarget } from './scripted-target.js';
import { failure, filled, open } from './support.js';

const hex = (text) => Buffer.from(text).toString('hex');

test.each([
  [
    'iscsi://san/iqn.a/1?portal=b:3260&portal=san&portal=[::1]:1&portal=b',
    'iscsi://san/iqn.a/1?portal=b&portal=[::1]:1',
    {},
  ],
  ['iscsi://san/iqn.a:b/1', 'iscsi://san/iqn.a:b/1', {}],
  ['ISCSI://san:3260/iqn.a%3Ab/01/', 'iscsi://san/iqn.a:b/1', {}],
  ['iscsi://[::1]:3261/iqn.a/300', 'iscsi://[::1]:3261/iqn.a/300', {}],
  ['iscsi://al:pw@san/iqn.a/1', 'iscsi://al@san/iqn.a/1', { user: 'al', password: 'pw' }],
  ['iscsi://al%41@b/c?d%@san/iqn.a/1', 'iscsi://al@san/iqn.a/1', { user: 'al', password: '41@b/c?d%' }],
  [
    'iscsi://san/iqn.a/1?target_password=x@y/z/2&header_digest=crc32c&target_user=t',
    'iscsi://san/iqn.a/1?target_user=t&header_digest=crc32c',
    { targetUser: 't', targetPassword: 'x@y/z/2' },
  ],
])('%s is read, and kept without its passwords', (text, uri, credentials) => {
  expect(parseLunUri(text).credentials).toEqual(credentials);
  expect([iscsiConnector(text).uri, iscsiConnector(uri).uri]).toEqual([uri, uri]);
});

test.each([
  'iscsi://al%hunter2@san/iqn.a',
  'iscsi://al%hunter2/iqn.a/1',
  'iscsi://al:hunter2/iqn.a/1',
  'iscsi://al%hunter2@san:99999/iqn.a/1',
  'iscsi://al%hunter2@san/iqn.a/16384',
  'iscsi://al%hunter2@san/iqn.a%00AuthMethod=None/1',
  'iscsi://al%hunter2@san/iqn.a%/1',
  'iscsi://san/iqn.a/1?target_password=a&hunter2',
  'iscsi://san/iqn.a/1?header_digest=hunter2',
  'iscsi://san/iqn.a/1?portal=al%hunter2@b',
])('%s is refused without being quoted', (text) => {
  expect(() => iscsiConnector(text)).toThrow(
    expect.objectContaining(failure('BAD_SETTING', /^(?!.*hunter2)/)),
  );
});

test.each([
  [
    'the LUN, not its port',
    ['0193 5001405000000009', '0103 5001405000000001'],
    { identity: 'naa.5001405000000001' },
  ],
  ['an EUI', ['0201 41424344', '0102 0011223344556677'], { identity: 'eui.0011223344556677' }],
  ['vendor text', ['0201 41434d4520202020310000'], { identity: 't10.ACME 1' }],
  ['nothing, for a name that was never set', ['0103 6001405000000000', '0201 20200000'], {}],
  [
    "only weakly, by FreeBSD's default",
    [`0201 ${hex('FREEBSD MYDEVID   0')}`],
    { weakIdentity: 't10.FREEBSD MYDEVID 0' },
  ],
  [
    "only weakly, by SCST's default",
    [`0201 ${hex('SCST_FIOvolume-01')}`, `0102 ${hex('volume-0')}`],
    { weakIdentity: `eui.${hex('volume-0')}` },
  ],
])('an identity names %s', (_, designators, names) => {
  const parts = designators.map((text) => text.split(' ').map((hex) => Buffer.from(hex, 'hex')));
  const body = Buffer.concat(parts.flatMap(([kind, value]) => [kind, Buffer.of(0, value.length), value]));
  expect(namesOf(Buffer.concat([Buffer.of(0, 0x83, 0, body.length), body]))).toEqual(names);
});

test("a login reply may span PDUs, and the target's own keys are answered", async () => {
  const requests = [];
  const replies = [
    undefined,
    { flags: 0x44, text: 'TargetAlias=x\0MaxRecvDataSeg' },
    { flags: 0x04, text: 'mentLength=1024\0X-acme=1\0OFMarker=Yes\0' },
  ];
  const target = await ScriptedTarget.start({ onLogin: (keys) => requests.push(keys) && replies.shift() });
  await (await open(target.uri)).write(0, filled(1));
  expect(requests.slice(2)).toEqual([{}, { 'X-acme': 'NotUnderstood', OFMarker: 'No' }]);
  const dataOut = target.pdus.filter(({ opcode }) => opcode === 0x05);
  expect(dataOut.map(({ header, data }) => [header[1], header.readUInt32BE(36), data.length])).toEqual([
    [0, 0, 1024],
    [0, 1, 1024],
    [0x80, 2, 1024],
  ]);
});

function chapTarget(answers) {
  return ScriptedTarget.start({
    onLogin(keys) {
      if (keys.AuthMethod) return { text: 'AuthMethod=CHAP\0' };
      if (keys.CHAP_A) return { text: `CHAP_A=7\0CHAP_I=0x2a\0CHAP_C=0b${btoa('a challenge')}\0` };
      if (keys.CHAP_R) answers.push(keys);
    },
  });
}

test('CHAP takes SHA-256 and base64 from a target that picks them', async () => {
  const answers = [];
  await open((await chapTarget(answers)).uri.replace('//', '//al%secret@'));
  const response = createHash('sha256').update('*secreta challenge').digest('hex');
  expect(answers).toEqual([{ CHAP_N: 'al', CHAP_R: `0x${response}` }]);
});

test('a target that ignores the mutual challenge is refused, and each challenge is new', async () => {
  const answers = [];
  const uri = `${(await chapTarget(answers)).uri.replace('//', '//al%secret@')}?target_user=t`;
  const attempt = () => open(uri, {}, { targetPassword: 'other' });
  await expect(attempt()).rejects.toMatchObject(failure('DENIED', /did not prove/));
  await expect(attempt()).rejects.toMatchObject(failure('DENIED', /did not prove/));
  expect(new Set(answers.map((keys) => keys.CHAP_C)).size).toBe(2);
  await expect(open(uri)).rejects.toMatchObject(failure('DENIED', /Mutual CHAP needs/));
});

test.each([
  ['is busy', { status: '0301' }, 'UNREACHABLE', /Try again later/],
  ['forbids the initiator', { status: '0202' }, 'DENIED', /access list/],
  ['redirects to nowhere', { status: '0101' }, 'PROTOCOL', /no address/],
  ['never moves on', { flags: 0 }, 'PROTOCOL', /login has no end/],
  ['never ends its text', { flags: 0x40, text: 'x'.repeat(8000) }, 'PROTOCOL', /text has no end/],
  ['skips a stage', { flags: 0x83 }, 'PROTOCOL', /unasked/],
  ['takes no data', { text: 'MaxRecvDataSegmentLength=0\0' }, 'PROTOCOL', /out of range/],
])('a login fails if the target %s', async (_, reply, code, words) => {
  const target = await ScriptedTarget.start({ onLogin: () => reply });
  await expect(open(target.uri)).rejects.toMatchObject(failure(code, words));
});

test('a login to a port that says nothing times out', async () => {
  const target = await ScriptedTarget.start({ transmit() {} });
  const outcome = await open(target.uri, {}, { timeoutMs: 200 }).catch((error) => error);
  expect(outcome.message).toMatch(/no progress for 0.2 s|no answer/);
});

test('discovery gathers a list that spans PDUs', async () => {
  const target = await ScriptedTarget.start({
    onText(link, header, tag) {
      if (header.readUInt32BE(20) === 7) link.send(0x24, 0x80, tag, {}, Buffer.from('ame=iqn.b\x1b[2J\0'));
      else link.send(0x24, 0x40, tag, { 20: '00000007' }, Buffer.from('TargetName=iqn.a\0TargetN'));
    },
  });
  expect((await discover(`iscsi://${target.address}/`)).map(({ name }) => name)).toEqual([
    'iqn.a',
    'iqn.b [2J',
  ]);
});
