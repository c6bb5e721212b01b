// What pages are made of: headings, cards, tables, badges and bars.

import { ago, moment } from "../format.js";
import { h } from "./dom.js";
import { icon } from "./icons.js";

/** @import { IconName } from "./icons.js" */

/**
 * A column of a table. `look` is `number`, `tight`, `actions` or `tick`, and `optional` hides it on a phone.
 * @template T
 * @typedef {{ title: Child, look?: string, cell: (item: T) => Child }} Column
 */

/** The name and mark of the product. */
export const brand = () => h("a", { class: "brand", href: "#/" }, h("img", { src: "/icon.svg", alt: "" }), "Tomos");

/** @param {{ title: string, above?: Child, below?: Child }} text @param {Child[]} actions */
export function pageHead({ title, above, below }, ...actions) {
  const words = h("div", {}, above, h("h1", {}, title), below && h("p", { class: "quiet" }, below));
  return h("header", { class: "page-head" }, words, actions.length > 0 && h("div", { class: "row" }, actions));
}

/** @param {{ title: Child, about?: Child, actions?: Child, look?: string }} head @param {Child[]} content */
export function card({ title, about, actions, look = "" }, ...content) {
  const words = h("div", {}, h("h2", {}, title), about && h("p", {}, about));
  const head = h("header", { class: "card-head" }, words, actions && h("div", { class: "row" }, actions));
  return h("section", { class: `card ${look}` }, head, content);
}

/** @param {Child[]} content */
export const cardBody = (...content) => h("div", { class: "card-body stack" }, content);

/** @template T @param {T[]} items @param {Column<T>[]} columns */
export function table(items, columns) {
  const head = columns.map(({ title, look }) => h("th", { class: look, scope: "col" }, title));
  const row = (/** @type {T} */ item) => columns.map(({ look, cell }) => h("td", { class: look }, cell(item)));
  return h(
    "table",
    {},
    h("thead", {}, h("tr", {}, head)),
    h(
      "tbody",
      {},
      items.map((item) => h("tr", {}, row(item))),
    ),
  );
}

/** The last column of a table. @template T @param {(item: T) => Child} buttons @returns {Column<T>} */
export const actions = (buttons) => ({
  title: h("span", { class: "unseen" }, "Actions"),
  look: "actions",
  cell: (item) => h("div", {}, buttons(item)),
});

/** A user's name for something, after an icon. @param {IconName} picture @param {string} name @param {string} [href] */
export function named(picture, name, href) {
  const tone = picture === "folder" || picture === "bucket" ? "accent" : "plain";
  return h(href ? "a" : "span", { class: "named", "data-tone": tone, href }, icon(picture), h("bdi", {}, name));
}

/** @param {Child[]} content */
export const lines = (...content) => h("div", { class: "lines" }, content);

/** @param {Child} text */
export const quiet = (text) => h("span", { class: "quiet" }, text);

/** @param {string} text @param {Tone} tone */
export const badge = (text, tone = "plain") => h("span", { class: "badge", "data-tone": tone }, text);

/** @param {Tone} tone */
export const dot = (tone) => h("span", { class: "dot", "data-tone": tone });

/** A part of a bar, at least 1% wide unless its share is 0. @param {number} share @param {Tone} tone */
export const barSegment = (share, tone) =>
  h("span", { "data-tone": tone, style: `width: ${share > 0 ? Math.max(1, Math.min(share, 1) * 100) : 0}%` });

/** @param {string} label @param {number | null} share null if unknown @param {Tone} tone */
export function bar(label, share, tone = "accent") {
  const value = share === null ? undefined : Math.round(share * 100);
  const look = share === null ? "bar endless" : "bar";
  const attributes = { class: look, role: "progressbar", "aria-label": label, "aria-valuenow": value };
  return h("div", attributes, barSegment(share ?? 0.3, tone));
}

/** Names with their values. @param {[Child, Child][]} pairs */
export const facts = (pairs) =>
  h(
    "dl",
    { class: "facts" },
    pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );

/** A row of headline numbers. @param {{ name: string, value: string, note: string, tone?: Tone }[]} items */
export function figures(items) {
  const tiles = items.map(({ name, value, note, tone }) => {
    const number = h("strong", { class: tone && "toned", "data-tone": tone }, value);
    return h("div", { class: "card figure" }, h("dt", {}, name), h("dd", {}, number, h("small", {}, note)));
  });
  return h("dl", { class: "figures" }, tiles);
}

/** Text in which `backticks` mark commands. @param {string} text */
export const prose = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

/** @param {string} text @param {Tone} tone */
export function notice(text, tone) {
  const picture = tone === "bad" ? "error" : tone === "warn" ? "warning" : "info";
  const role = tone === "bad" ? "alert" : undefined;
  return h("div", { class: "notice", "data-tone": tone, role }, icon(picture), h("p", {}, prose(text)));
}

/** @param {number} at seconds since 1970 */
export const timeAgo = (at) => h("time", { datetime: new Date(at * 1000).toISOString(), title: moment(at) }, ago(at));

/**
 * The way to a page.
 * @param {[string, string][]} steps names and links @param {boolean} arrived whether the last step is the page
 */
export function crumbs(steps, arrived = false) {
  const links = steps.map(([name, href], index) => {
    const current = arrived && index === steps.length - 1 && "page";
    return [index > 0 && icon("next"), h("a", { href, "aria-current": current }, h("bdi", {}, name))];
  });
  return h("nav", { class: "crumbs", "aria-label": arrived ? "Folder" : "Breadcrumb" }, links);
}
