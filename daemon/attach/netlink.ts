// The part of the kernel's NBD netlink interface (linux/nbd-netlink.h) that nbd-client leaves unused:
// holding I/O while the server is away, and giving a device new sockets. For little-endian machines.
import { closeSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { BelayError, hasCode } from '../../src/errors.js';
import { type Libc, loadLibc, type SystemCall } from './libc.js';

const AF_NETLINK = 16;
const SOCK_RAW_CLOEXEC = 0x80003;
const NETLINK_GENERIC = 16;
const SOL_NETLINK = 270;
const NETLINK_ADD_MEMBERSHIP = 1;
const MSG_DONTWAIT = 0x40;
const REQUEST = 1;
const WANT_ACK = 4;
const NLMSG_ERROR = 2;
const NESTED = 0x8000;
/** nlmsghdr, then genlmsghdr. */
const HEADER_BYTES = 20;

const CONTROL = { family: 16, getFamily: 3, id: 1, name: 2, groups: 7, groupId: 2 };
const NBD = {
  reconfigure: 3,
  index: 1,
  sizeBytes: 2,
  timeout: 4,
  sockets: 7,
  deadConnectionTimeout: 8,
  socketItem: 1,
  socketFd: 1,
};

const padded = (bytes: number): number => (bytes + 3) & ~3;

function integer(value: number, bytes = 4): Buffer {
  const buffer = Buffer.alloc(bytes);
  buffer.writeUInt32LE(value % 2 ** 32);
  if (bytes === 8) buffer.writeUInt32LE(Math.floor(value / 2 ** 32), 4);
  return buffer;
}

function attribute(type: number, ...parts: Buffer[]): Buffer {
  const payload = Buffer.concat(parts);
  const buffer = Buffer.alloc(padded(4 + payload.length));
  buffer.writeUInt16LE(4 + payload.length, 0);
  buffer.writeUInt16LE(type, 2);
  payload.copy(buffer, 4);
  return buffer;
}

function attributesOf(bytes: Buffer): Map<number, Buffer> {
  const found = new Map<number, Buffer>();
  for (let at = 0; at + 4 <= bytes.length; at += Math.max(4, padded(bytes.readUInt16LE(at)))) {
    found.set(bytes.readUInt16LE(at + 2) & ~NESTED, bytes.subarray(at + 4, at + bytes.readUInt16LE(at)));
  }
  return found;
}

class NetlinkSocket {
  readonly descriptor: number;
  readonly #send: SystemCall;
  readonly #receive: SystemCall;
  readonly #inbox = Buffer.alloc(8192);

  constructor(libc: Libc) {
    this.descriptor = libc('int socket(int, int, int)')(AF_NETLINK, SOCK_RAW_CLOEXEC, NETLINK_GENERIC);
    this.#send = libc('long send(int, const void *, size_t, int)');
    this.#receive = libc('long recv(int, void *, size_t, int)');
    // Only a bound socket is sent notices.
    libc('int bind(int, const void *, int)')(this.descriptor, integer(AF_NETLINK, 12), 12);
  }

  /** The kernel answers within the call to send. */
  ask(family: number, command: number, flags: number, ...attributes: Buffer[]): Buffer {
    const message = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...attributes]);
    message.writeUInt32LE(message.length, 0);
    message.writeUInt16LE(family, 4);
    message.writeUInt16LE(flags, 6);
    message.set([command, 1], 16);
    this.#send(this.descriptor, message, message.length, 0);
    const reply = this.next();
    const errno = reply.readUInt16LE(4) === NLMSG_ERROR ? reply.readInt32LE(16) : 0;
    if (errno !== 0)
      throw new BelayError('IO', `The kernel's NBD driver answered ${getSystemErrorName(errno)}. See dmesg.`);
    return reply;
  }

  /** Throws EAGAIN if nothing waits. The buffer lasts until the next call. */
  next(): Buffer {
    return this.#inbox.subarray(
      0,
      this.#receive(this.descriptor, this.#inbox, this.#inbox.length, MSG_DONTWAIT),
    );
  }
}

/** One /dev/nbdN that was connected through netlink, as nbd-client does it. */
export interface DeviceControl {
  /** Requests wait this long for new sockets, instead of failing. */
  holdFor(seconds: number): void;
  /** A request that is sent from now on, and has no answer for this long, is sent again. */
  resendAfter(seconds: number): void;
  resize(sizeBytes: number): void;
  /** The kernel takes it if a connection is dead, and drops it if none is. */
  offerSocket(descriptor: number): void;
  /** Whether a connection may have died since the last call. */
  lostConnection(): boolean;
  close(): void;
}

export async function openDeviceControl(index: number): Promise<DeviceControl> {
  const libc = await loadLibc();
  const [requests, notices] = [new NetlinkSocket(libc), new NetlinkSocket(libc)];
  const reply = requests.ask(
    CONTROL.family,
    CONTROL.getFamily,
    REQUEST,
    attribute(CONTROL.name, Buffer.from('nbd\0')),
  );
  const facts = attributesOf(reply.subarray(HEADER_BYTES));
  const family = facts.get(CONTROL.id)!.readUInt16LE();
  const [group] = attributesOf(facts.get(CONTROL.groups)!).values();
  const join = libc('int setsockopt(int, int, int, const void *, int)');
  join(notices.descriptor, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, attributesOf(group).get(CONTROL.groupId)!, 4);

  const reconfigure = (change: Buffer): void =>
    void requests.ask(
      family,
      NBD.reconfigure,
      REQUEST | WANT_ACK,
      attribute(NBD.index, integer(index)),
      change,
    );
  return {
    holdFor: (seconds) => reconfigure(attribute(NBD.deadConnectionTimeout, integer(seconds, 8))),
    resendAfter: (seconds) => reconfigure(attribute(NBD.timeout, integer(seconds, 8))),
    resize: (sizeBytes) => reconfigure(attribute(NBD.sizeBytes, integer(sizeBytes, 8))),
    offerSocket(descriptor) {
      const item = attribute(NBD.socketItem | NESTED, attribute(NBD.socketFd, integer(descriptor)));
      reconfigure(attribute(NBD.sockets | NESTED, item));
    },
    lostConnection() {
      for (let lost = false; ;) {
        try {
          const notice = attributesOf(notices.next().subarray(HEADER_BYTES));
          lost ||= notice.get(NBD.index)?.readUInt32LE() === index;
        } catch (error) {
          // Anything but an empty queue means that notices were dropped.
          return lost || !hasCode(error, 'EAGAIN');
        }
      }
    },
    close() {
      for (const socket of [requests, notices]) closeSync(socket.descriptor);
    },
  };
}
