// Numbers, times and hashes for people.

/** @param {number | bigint} value */
export const count = (value) => value.toLocaleString("en");

/** @param {number} value @param {string} noun */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {string} hash */
export const short = (hash) => (hash.length > 14 ? `${hash.slice(0, 8)}…${hash.slice(-4)}` : hash);

/** Rounds to six digits, but keeps every digit before the point.
 * @param {number | string} decimal */
export function figure(decimal) {
  const value = Number(decimal);
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-7)) return value.toExponential(4).replace("e+", "e");
  const digits = size >= 1e5 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 6 };
  return value.toLocaleString("en", digits);
}

/** Converts an amount in smallest units to whole ones, with no rounding.
 * @param {bigint | string} amount @param {number} decimals */
export function wholeUnits(amount, decimals) {
  const value = BigInt(amount);
  const digits = (value < 0n ? -value : value).toString().padStart(decimals + 1, "0");
  const point = digits.length - decimals;
  const fraction = digits.slice(point).replace(/0+$/, "");
  return `${value < 0n ? "-" : ""}${digits.slice(0, point)}${fraction && `.${fraction}`}`;
}

/** @param {bigint | string} wei */
export const gwei = (wei) => `${figure(wholeUnits(wei, 9))} gwei`;

/** @param {number | string} share */
export const percent = (share) =>
  `${(100 * Number(share)).toLocaleString("en", { maximumSignificantDigits: 4 })}%`;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.max(seconds, 0).toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`;
  return `${count(Math.round(seconds / 86_400))} days`;
}

/** @param {number} millis */
export function time(millis) {
  const date = new Date(millis);
  if (Number.isNaN(date.getTime())) return "an invalid time";
  return `${date.toISOString().slice(0, -5).replace("T", " ")} UTC`;
}

/** @param {number} millis */
export const timeAndAge = (millis) =>
  `${time(millis)}, ${duration((Date.now() - millis) / 1000)} ago`;

/** @param {number} value */
export function bytes(value) {
  if (value < 1e3) return `${Math.round(value)} B`;
  const power = Math.min(Math.floor(Math.log10(value) / 3), 4);
  return `${(value / 1e3 ** power).toFixed(1)} ${" kMGT"[power]}B`;
}

/** Splits a name such as `LargeValueMove` or `supply_apr` into its words.
 * @param {string} name */
export const words = (name) =>
  name
    .replace(/([a-z\d])([A-Z])/g, "$1 $2")
    .replaceAll("_", " ")
    .replace(/\b(apr|lltv|Mev)\b/g, (it) => it.toUpperCase())
    .replace(/^./, (it) => it.toUpperCase());
