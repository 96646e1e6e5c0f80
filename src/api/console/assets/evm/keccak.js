// Keccak-256, for the topics of event signatures and the checksums of addresses.

const RATE_BYTES = 136;
const ROUNDS = 24;

/** @param {bigint} lane @param {bigint} bits */
const rotate = (lane, bits) => BigInt.asUintN(64, (lane << bits) | (lane >> (64n - bits)));

/** The constant of each round, from the standard's shift register. */
const CONSTANTS = new BigUint64Array(ROUNDS);
for (let step = 0, register = 1; step < 7 * ROUNDS; step++) {
  if (register & 1) CONSTANTS[Math.floor(step / 7)] |= 1n << BigInt(2 ** (step % 7) - 1);
  register = ((register << 1) ^ (register & 0x80 ? 0x71 : 0)) & 0xff;
}

/** How far each lane is rotated. */
const ROTATIONS = new BigUint64Array(25);
for (let step = 1, x = 1, y = 0; step < 25; step++) {
  ROTATIONS[x + 5 * y] = BigInt(((step * (step + 1)) / 2) % 64);
  [x, y] = [y, (2 * x + 3 * y) % 5];
}

/** @param {BigUint64Array} lanes */
function permute(lanes) {
  const [parities, moved] = [new BigUint64Array(5), new BigUint64Array(25)];
  for (const constant of CONSTANTS) {
    parities.fill(0n);
    for (let at = 0; at < 25; at++) parities[at % 5] ^= lanes[at];
    for (let x = 0; x < 5; x++) {
      const mix = parities[(x + 4) % 5] ^ rotate(parities[(x + 1) % 5], 1n);
      for (let y = 0; y < 5; y++) {
        moved[y + 5 * ((2 * x + 3 * y) % 5)] = rotate(lanes[x + 5 * y] ^ mix, ROTATIONS[x + 5 * y]);
      }
    }
    for (let at = 0; at < 25; at++) {
      const row = at - (at % 5);
      lanes[at] = moved[at] ^ (~moved[row + ((at + 1) % 5)] & moved[row + ((at + 2) % 5)]);
    }
    lanes[0] ^= constant;
  }
}

/** Returns the hash of a text as `0x` and 64 digits.
 * @param {string} text */
export function keccak(text) {
  const message = new TextEncoder().encode(text);
  const padded = new Uint8Array((Math.floor(message.length / RATE_BYTES) + 1) * RATE_BYTES);
  padded.set(message);
  padded[message.length] ^= 0x01;
  padded[padded.length - 1] ^= 0x80;
  const [view, lanes] = [new DataView(padded.buffer), new BigUint64Array(25)];
  for (let start = 0; start < padded.length; start += RATE_BYTES) {
    for (let at = 0; at < RATE_BYTES / 8; at++)
      lanes[at] ^= view.getBigUint64(start + 8 * at, true);
    permute(lanes);
  }
  for (let at = 0; at < 4; at++) view.setBigUint64(8 * at, lanes[at], true);
  const digits = Array.from(padded.subarray(0, 32), (byte) => byte.toString(16).padStart(2, "0"));
  return `0x${digits.join("")}`;
}

/** @type {Map<string, string>} */
const checksums = new Map();

/** Writes an address with its EIP-55 checksum.
 * @param {string} address */
export function checksummed(address) {
  const digits = address.slice(2).toLowerCase();
  if (checksums.size > 10_000) checksums.clear();
  const hash = checksums.get(digits) ?? keccak(digits);
  checksums.set(digits, hash);
  return `0x${digits.replace(/[a-f]/g, (it, at) => (hash[at + 2] >= "8" ? it.toUpperCase() : it))}`;
}
