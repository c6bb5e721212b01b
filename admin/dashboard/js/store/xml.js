// Reading and writing S3's XML. The documents are data, and never join the page.

const NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/";

/** @param {string} text */
export const parse = (text) => new DOMParser().parseFromString(text, "application/xml").documentElement;

/** @param {Element} element */
export const serialise = (element) => new XMLSerializer().serializeToString(element);

/** The text of every descendant that the selector matches. @param {Element} parent @param {string} selector */
export const texts = (parent, selector) =>
  [...parent.querySelectorAll(selector)].map((found) => found.textContent ?? "");

/** The text of the first one, or "". @param {Element} parent @param {string} selector */
export const text = (parent, selector) => parent.querySelector(selector)?.textContent ?? "";

/** An element. Children that are "" are left out. @param {string} name @param {(Element | string)[]} children */
export function element(name, ...children) {
  const made = document.createElementNS(NAMESPACE, name);
  made.append(...children.filter((child) => child !== ""));
  return made;
}

/** The document with one element a line, for editing. @param {Element} root @param {string} margin @returns {string} */
export function indented(root, margin = "") {
  const name = root.localName;
  const escaped = (root.textContent ?? "").replace(/[&<>\r]/g, (character) => `&#${character.charCodeAt(0)};`);
  const inner = [...root.children].map((child) => `\n${indented(child, `${margin}  `)}`).join("");
  return `${margin}<${name}>${inner ? `${inner}\n${margin}` : escaped}</${name}>`;
}
