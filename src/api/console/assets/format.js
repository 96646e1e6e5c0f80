// Numbers and hashes for people.

/** @param {number} value */
export const count = (value) => value.toLocaleString("en");

/** @param {string} hash */
export const short = (hash) => (hash.length > 14 ? `${hash.slice(0, 8)}…${hash.slice(-4)}` : hash);

/** @param {number} value */
export function figure(value) {
  const size = Math.abs(value);
  if (size >= 1e9 || (size > 0 && size < 1e-4)) return value.toExponential(4).replace("e+", "e");
  return value.toLocaleString("en", { maximumSignificantDigits: 6 });
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.max(seconds, 0).toFixed(1)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800
    ? `${Math.round(seconds / 3600)} h`
    : `${count(Math.round(seconds / 86400))} days`;
}

/** @param {number} value */
export const bytes = (value) =>
  value < 1e6 ? `${(value / 1e3).toFixed(1)} kB` : `${(value / 1e6).toFixed(1)} MB`;

/** Splits a name such as `LargeValueMove` into its words.
 * @param {string} name */
export const words = (name) => name.replace(/([a-z\d])([A-Z])/g, "$1 $2");
