// Buffer's number methods, for the path of every request. Node 20's optimizing compiler looks a typed array's
// method up anew at each call, which costs several times what the method does. It inlines these.
/* eslint-disable @typescript-eslint/unbound-method -- each is called with its buffer */
const methods = Buffer.prototype as Buffer;
const { readInt32BE, readUInt16BE, readUInt32BE, readUInt16LE, readUInt32LE, readUIntLE } = methods;
const { writeInt32BE, writeUInt32BE, writeUInt16LE, writeUInt32LE, writeUIntLE } = methods;

export const getI32BE = (bytes: Buffer, at: number): number => readInt32BE.call(bytes, at);
export const getU16BE = (bytes: Buffer, at: number): number => readUInt16BE.call(bytes, at);
export const getU32BE = (bytes: Buffer, at: number): number => readUInt32BE.call(bytes, at);
export const getU16LE = (bytes: Buffer, at: number): number => readUInt16LE.call(bytes, at);
export const getU32LE = (bytes: Buffer, at: number): number => readUInt32LE.call(bytes, at);
export const getU48LE = (bytes: Buffer, at: number): number => readUIntLE.call(bytes, at, 6);

/** Returns the position after the number. */
type Put = (bytes: Buffer, at: number, value: number) => number;

export const putI32BE: Put = (bytes, at, value) => writeInt32BE.call(bytes, value, at);
export const putU32BE: Put = (bytes, at, value) => writeUInt32BE.call(bytes, value, at);
export const putU16LE: Put = (bytes, at, value) => writeUInt16LE.call(bytes, value, at);
export const putU32LE: Put = (bytes, at, value) => writeUInt32LE.call(bytes, value, at);
export const putU48LE: Put = (bytes, at, value) => writeUIntLE.call(bytes, value, at, 6);
