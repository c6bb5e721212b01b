// Building and updating elements. A string only ever becomes a text node, so users' words cannot become markup.

/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => unknown)>} Attributes */

const HANDLERS = ["onclick", "onchange", "onpointermove", "onpointerleave"];

/** @param {Child} child @returns {(Node | string)[]} */
function flatten(child) {
  if (Array.isArray(child)) return child.flatMap(flatten);
  if (child === false || child === null || child === undefined || child === "") return [];
  return [typeof child === "number" ? String(child) : child];
}

/**
 * @template {HTMLElement | SVGElement} E
 * @param {E} element @param {Attributes} attributes @param {Child} children
 */
function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === false) continue;
    if (typeof value === "function") Reflect.set(element, name, value);
    // The content security policy forbids the style attribute, and allows this.
    else if (name === "style") element.style.cssText = String(value);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...flatten(children));
  return element;
}

/**
 * An HTML element.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Attributes} attributes @param {Child[]} children
 */
export const h = (tag, attributes = {}, ...children) => populate(document.createElement(tag), attributes, children);

/** An SVG element. @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const svg = (tag, attributes, ...children) =>
  populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces what an element holds. @param {Element} parent @param {Child[]} children */
export const fill = (parent, ...children) => parent.replaceChildren(...flatten(children));

/**
 * Makes what an element holds look like `children`, keeping the nodes that it has. Focus, selection and scrolling
 * then survive a live update. The new nodes may be thrown away, so their handlers must not refer to them.
 * @param {Element} parent @param {Child[]} children
 */
export function patch(parent, ...children) {
  const wanted = flatten(children).map((child) => (typeof child === "string" ? new Text(child) : child));
  const present = [...parent.childNodes];
  for (const node of present.slice(wanted.length)) node.remove();
  wanted.forEach((node, index) => {
    const old = present[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (isStyled(old) && isStyled(node)) patchElement(old, node);
    else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  });
}

/** @param {Node} node */
const isStyled = (node) => node instanceof HTMLElement || node instanceof SVGElement;

/** @param {HTMLElement | SVGElement} old @param {HTMLElement | SVGElement} model */
function patchElement(old, model) {
  for (const name of old.getAttributeNames()) if (!model.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of model.attributes) {
    if (name === "style") old.style.cssText = value;
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) Reflect.set(old, name, Reflect.get(model, name));
  if (old instanceof HTMLInputElement && model instanceof HTMLInputElement) old.checked = model.checked;
  patch(old, [...model.childNodes]);
}

/** One of the fixed elements of index.html. @param {string} id */
export const slot = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
