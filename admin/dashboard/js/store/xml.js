// Reading and writing S3's XML. The documents are data, and never join the page.

const NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/";

/** @param {string} text */
export const parse = (text) => new DOMParser().parseFromString(text, "application/xml").documentElement;

/** @param {Element} element */
export const serialise = (element) => new XMLSerializer().serializeToString(element);

/** The text of the first descendant that the selector matches, or "". @param {Element} parent @param {string} selector */
export const text = (parent, selector) => parent.querySelector(selector)?.textContent ?? "";

/** An element. Children that are "" are left out. @param {string} name @param {(Element | string)[]} children */
export function element(name, ...children) {
  const made = document.createElementNS(NAMESPACE, name);
  made.append(...children.filter((child) => child !== ""));
  return made;
}
