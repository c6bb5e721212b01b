// Sizes, counts and times, written for people.

const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const COUNT = new Intl.NumberFormat("en");
const THREE_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number} value */
export const count = (value) => COUNT.format(value);

/** @param {number} value */
export const rounded = (value) => (value >= 1000 ? count(Math.round(value)) : THREE_DIGITS.format(value));

/** @param {number} value @param {string} noun */
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** A message of the server's, which may be a bare phrase. @param {string} text */
export const sentence = (text) => capital(text) + (/[.!?]$/.test(text) ? "" : ".");

/** @param {number} value */
export function bytes(value) {
  const power = value < 1024 ? 0 : Math.floor(Math.log2(value) / 10);
  return `${rounded(power === 0 ? Math.round(value) : value / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

/** @param {number} value */
export const rate = (value) => `${bytes(value)}/s`;

/** @param {number} seconds */
export const latency = (seconds) => (seconds < 1 ? `${rounded(seconds * 1000)} ms` : `${rounded(seconds)} s`);

/** A length of time, in its largest unit. @param {number} seconds */
export function span(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** @param {number} at seconds since 1970 */
export const moment = (at) => MOMENT.format(at * 1000);

/** @param {number} at seconds since 1970 */
export function ago(at) {
  const seconds = Date.now() / 1000 - at;
  return seconds < 60 ? "just now" : `${span(seconds)} ago`;
}

/** The last part of a key, which keeps a folder's slash. @param {string} key */
export const baseName = (key) => key.slice(key.slice(0, -1).lastIndexOf("/") + 1);

/** The items of a list that was typed with commas or spaces. @param {string} text */
export const words = (text) => text.split(/[\s,]+/).filter(Boolean);

/** @param {unknown} error */
export const reason = (error) => sentence(error instanceof Error ? error.message : String(error));
