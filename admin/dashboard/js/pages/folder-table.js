// A folder's table: its rows, the headings that sort them, and the bar that counts them and acts on a selection.

import { bytes, count, moment, plural, reason } from "../format.js";
import { folderLink, objectLink } from "../links.js";
import { MAX_ROWS } from "../store/listing.js";
import { badge, named, quiet } from "../ui/content.js";
import { button, iconButton } from "../ui/controls.js";
import { fill, h, patch } from "../ui/dom.js";
import { icon } from "../ui/icons.js";
import { emptyState, failed, loading } from "../ui/states.js";
import { visibleRows } from "../ui/visible-rows.js";
import { deleteEntries, downloadEntries, downloadLink, share } from "./object-actions.js";
import { copyEntries, copyEntry } from "./object-copy.js";

/** @import { Listing, Row, SortField } from "../store/listing.js" */

/** The height that objects.css gives a row. */
const ROW_PIXELS = 48;
/** More is read when the window is this near the last row. */
const NEAR_END_ROWS = 500;

/** @type {{ title: string, field: SortField, look?: string }[]} */
const COLUMNS = [
  { title: "Name", field: "key" },
  { title: "Size", field: "size", look: "number" },
  { title: "Modified", field: "modified", look: "number optional" },
];

export class FolderTable {
  element = h("div");
  #all = h("input", { type: "checkbox", "aria-label": "Select all", onchange: () => this.#tickAll() });
  #headings = COLUMNS.map(({ look }) => h("th", { class: look, scope: "col" }));
  #body = visibleRows(
    ROW_PIXELS,
    (/** @type {Row} */ { id, size, modified, latest }) => `${size} ${modified} ${latest} ${id}`,
    (row) => this.#row(row),
  );
  #foot = h("div", { class: "folder-foot spread" });
  #table;
  /** The id of the row that was ticked last, where a range begins. */
  #anchor = "";
  /** Whether rows are selected as they arrive, because the user asked for the whole folder. */
  #selectingRest = false;

  /** @param {Listing} listing @param {AbortSignal} signal @param {() => Promise<void>} refresh reads it again */
  constructor(listing, signal, refresh) {
    this.listing = listing;
    this.refresh = refresh;
    const actions = h("th", { class: "actions optional" }, h("span", { class: "unseen" }, "Actions"));
    const head = h("tr", {}, h("th", { class: "tick" }, this.#all), this.#headings, actions);
    this.#table = h("table", {}, h("thead", {}, head), this.#body.element);
    listing.addEventListener("change", () => this.draw(), { signal });
    for (const type of ["scroll", "resize"]) addEventListener(type, () => this.#drawRows(), { signal });
  }

  draw() {
    const { rows, next, order, selected, isReading } = this.listing;
    if (!rows || rows.length === 0) return fill(this.element, this.#placeholder());
    if (!this.element.contains(this.#table)) fill(this.element, this.#table, this.#foot);
    // A new search empties the selection, and so ends this too.
    if (this.#selectingRest && selected.size > 0) for (const { id } of rows) selected.add(id);
    this.#selectingRest &&= isReading && selected.size > 0;

    this.#table.ariaRowCount = String(next === null ? rows.length + 1 : -1);
    const direction = order.descending ? "descending" : "ascending";
    for (const [index, { title, field }] of COLUMNS.entries()) {
      const heading = /** @type {HTMLElement} */ (this.#headings[index]);
      const onclick = () => this.listing.sortBy(field);
      heading.ariaSort = field === order.field ? direction : null;
      patch(heading, h("button", { class: "sorter", onclick }, title, field === order.field && icon(direction)));
    }
    this.#drawSelection();
    this.#drawRows();
  }

  #drawRows() {
    const { rows, canExtend, isReading } = this.listing;
    if (!rows || !this.#table.isConnected) return;
    const end = this.#body.draw(rows);
    if (rows.length - end < NEAR_END_ROWS && canExtend && !isReading) void this.listing.extend();
  }

  #placeholder() {
    const { rows, next, failure, search, prefix } = this.listing;
    if (failure) return failed(failure, this.refresh);
    if (!rows || next !== null) return loading();
    if (search) {
      const text = "Search finds names by how they begin, and minds their case.";
      return emptyState({ icon: "search", title: "Nothing matches", text });
    }
    const title = prefix ? "This folder is empty" : "This bucket is empty";
    return emptyState({ icon: "upload", tone: "accent", title, text: "Drop files or folders here, or choose Upload." });
  }

  /** @param {Row} row */
  #row(row) {
    const { bucket, prefix, selected } = this.listing;
    const { id, kind, key } = row;
    const name = key.slice(prefix.length) || key;
    const onclick = (/** @type {MouseEvent} */ event) => this.#tick(id, event.shiftKey);
    const box = h("input", {
      type: "checkbox",
      value: id,
      checked: selected.has(id),
      "aria-label": `Select ${name}`,
      onclick,
    });
    const link =
      kind === "folder" ? named("folder", name, folderLink(bucket, key)) : named("file", name, objectLink(row));
    link.title = name;
    const state = kind === "marker" ? badge("Deleted", "warn") : !row.latest && badge("Old version");
    const buttons = [
      kind === "object" && [downloadLink(row), iconButton("link", `Share ${name}`, () => share(row))],
      row.version === undefined && iconButton("pencil", `Rename ${name}`, () => this.#rename(row)),
      iconButton("trash", `Delete ${name}`, () => this.#delete([row])),
    ];
    return h(
      "tr",
      {},
      h("td", { class: "tick" }, box),
      h("td", {}, h("div", { class: "row" }, link, state)),
      h("td", { class: "number" }, kind === "object" && bytes(row.size)),
      h("td", { class: "number optional" }, kind !== "folder" && quiet(moment(row.modified))),
      h("td", { class: "actions optional" }, h("div", {}, buttons)),
    );
  }

  /** @param {string} id @param {boolean} range whether the rows back to the last one ticked follow it */
  #tick(id, range) {
    const { selected } = this.listing;
    const rows = this.listing.rows ?? [];
    const ends = range ? [id, this.#anchor].map((end) => rows.findIndex((row) => row.id === end)) : [-1];
    const ids = ends.includes(-1) ? [id] : rows.slice(Math.min(...ends), Math.max(...ends) + 1).map((row) => row.id);
    const change = selected.has(id) ? "delete" : "add";
    for (const each of ids) selected[change](each);
    this.#anchor = id;
    this.#selectingRest = false;
    this.#drawSelection();
  }

  #tickAll() {
    this.listing.selected = new Set(this.#all.checked ? this.listing.rows?.map(({ id }) => id) : []);
    this.#selectingRest = false;
    this.#drawSelection();
  }

  #selectRest() {
    this.#selectingRest = true;
    const reading = this.listing.extend(MAX_ROWS);
    this.draw();
    return reading;
  }

  /** Sets the boxes and the bar, and builds no row. */
  #drawSelection() {
    const { rows, selected } = this.listing;
    for (const box of this.#body.element.querySelectorAll("input")) box.checked = selected.has(box.value);
    this.#all.checked = selected.size === rows?.length;
    this.#all.indeterminate = selected.size > 0 && !this.#all.checked;
    this.#foot.classList.toggle("selection", selected.size > 0);
    const [words, buttons] = selected.size > 0 ? this.#aboutSelection() : this.#aboutRows();
    patch(this.#foot, h("span", {}, words), h("div", { class: "row" }, buttons));
  }

  /** @returns {[string, Child]} */
  #aboutRows() {
    const { rows, next, failure, isReading, canExtend, order } = this.listing;
    const loaded = plural(rows?.length ?? 0, "item");
    if (failure)
      return [`The list may be out of date. ${reason(failure)}`, button("Try again", this.refresh, { look: "small" })];
    if (next === null) return [loaded, null];
    const rest = isReading ? "Loading more." : canExtend ? "More load as you scroll." : "Search to find the others.";
    const sorted = order.field !== "key" || order.descending ? " Only these are sorted." : "";
    const loadAll = button("Load all", () => this.listing.extend(MAX_ROWS), { look: "small" });
    return [`The first ${loaded}.${sorted} ${rest}`, canExtend && loadAll];
  }

  /** @returns {[string, Child]} */
  #aboutSelection() {
    const { rows, next, selected, canExtend, prefix, versions } = this.listing;
    if (this.#selectingRest) return [`Selecting all: ${count(selected.size)} so far.`, null];
    const act = (/** @type {string} */ verb, /** @type {(rows: Row[]) => unknown} */ action, look = "") =>
      button(verb, () => action(this.listing.chosen()), { look: `small ${look}`, name: `${verb} selected` });
    const buttons = [
      canExtend && button("Select the whole folder", () => this.#selectRest(), { look: "small" }),
      act("Download", (chosen) => downloadEntries(chosen, prefix)),
      act("Copy", (chosen) => this.#copy(chosen, "Copy")),
      !versions && act("Move", (chosen) => this.#copy(chosen, "Move")),
      act("Delete", (chosen) => this.#delete(chosen), "danger"),
    ];
    const total = count(rows?.length ?? 0);
    const of = next === null ? `${total} selected` : `the first ${total} selected. The folder has more.`;
    return [`${count(selected.size)} of ${of}`, buttons];
  }

  /** @param {Row[]} rows */
  async #delete(rows) {
    if (await deleteEntries(rows, this.listing.versions)) this.listing.drop(rows);
    await this.refresh();
  }

  /** @param {Row} row */
  async #rename(row) {
    if (await copyEntry(row, "Rename")) this.listing.drop([row]);
    await this.refresh();
  }

  /** @param {Row[]} rows @param {"Copy" | "Move"} verb */
  async #copy(rows, verb) {
    if (await copyEntries(rows, this.listing.prefix, verb)) this.listing.selected.clear();
    await this.refresh();
  }
}
