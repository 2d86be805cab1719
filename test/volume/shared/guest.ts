// A boot sector that tests its disk through the BIOS. Write n puts n into block 1 + (n - 1) % 256, after checking
// that the block holds n - 256. The count lives in a register, so memory and disk must migrate in step.
// On the debug console (port 0xe9), it prints a dot for each write, and `!` for an error or a wrong block.
const CODE = `
  31c0 8ed8 8ed0 bc007c 31ff        |        ds = ss = 0; sp = 0x7c00; di = 0
  89fb 81e3ff00 43 c1e303 891e687c  | next:  packet.sector = 8 * (1 + di % 256)
  b442 e82900                       |        io(read)
  89f8 2dff00 7702 31c0             |        ax = max(0, di - 255)
  39060080 7526                     |        if ([0x8000] != ax) goto bad
  47 893e0080 b443 e81000           |        [0x8000] = ++di; io(write)
  b02e e81f00                       |        say('.')
  b486 31c9 ba8813 cd15 ebc4        |        wait 5 ms; goto next
  30c0 b280 be607c cd13 7201 c3     | io:    int 0x13 on drive 0x80; if (carry) goto bad
  b021 e80300 f4 ebfd               | bad:   say('!'); halt
  bae900 ee c3                      | say:   out 0xe9, al
  1000 0100 00800000                | packet: one sector, at 0x8000`;

export const GUEST_BLOCKS = 256;

export function bootSector() {
  const sector = Buffer.alloc(512);
  sector.write(CODE.replace(/\|.*|\s/g, ''), 'hex');
  sector.writeUInt16LE(0xaa55, 510);
  return sector;
}
