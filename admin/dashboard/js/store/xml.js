// Reading and writing S3's XML. The documents are data, and never join the page.

const NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/";

/** Characters that XML cannot carry, even escaped. Keys may have them, and the store reads and writes them. */
const FORBIDDEN = /[^\t\n\r\x20-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/gu;

/** The root of a document. A browser gives what it could read of a broken one, which must not pass for the whole. */
export function parse(/** @type {string} */ text) {
  const parsed = new DOMParser().parseFromString(text, "application/xml");
  if (parsed.querySelector("parsererror"))
    throw new Error("the store's answer is cut short, or has a control character that a browser cannot read");
  return parsed.documentElement;
}

/** A reader takes a bare carriage return for a line feed, which would name another key. @param {Element} element */
export const serialise = (element) => new XMLSerializer().serializeToString(element).replaceAll("\r", "&#13;");

/** Whether XML can carry the text. @param {string} text */
export const fitsXml = (text) => text.search(FORBIDDEN) < 0;

/** A document whose keys are only to be shown, with U+FFFD for each character that `parse` would refuse. */
export const printable = (/** @type {string} */ xml) =>
  xml.replace(/&#([12]?\d|3[01]);/g, (_, code) => String.fromCharCode(Number(code))).replace(FORBIDDEN, "\ufffd");

/** The text of the first descendant that the selector matches, or "". @param {Element} parent @param {string} selector */
export const text = (parent, selector) => parent.querySelector(selector)?.textContent ?? "";

/** An element. Children that are "" are left out. @param {string} name @param {(Element | string)[]} children */
export function element(name, ...children) {
  const made = document.createElementNS(NAMESPACE, name);
  made.append(...children.filter((child) => child !== ""));
  return made;
}
