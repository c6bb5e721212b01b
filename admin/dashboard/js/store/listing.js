// What has been read of one folder, in the order that the user chose, and what the user has selected in it.
//
// One read runs at a time, and starting another cancels it. The selection only ever holds rows that are loaded, so an
// action on it touches exactly as many entries as the page says.

import { list, MAX_PAGE_ENTRIES } from "./s3.js";

/** @typedef {Entry & { id: string }} Row */
/** @typedef {"key" | "size" | "modified"} SortField */

/** How many rows are read ahead of the user. */
const READ_AHEAD = 10_000;
/** More rows than this would be taller than some browsers let a page be. */
export const MAX_ROWS = 250_000;

/** Fires `change` when the rows, or the state of reading them, have changed. */
export class Listing extends EventTarget {
  search = "";
  versions = false;
  /** @type {{ field: SortField, descending: boolean }} */
  order = { field: "key", descending: false };
  /** Null until the first page has arrived. @type {Row[] | null} */
  rows = null;
  /** The ids of rows. @type {Set<string>} */
  selected = new Set();
  /** Why the last read stopped, if it failed. @type {unknown} */
  failure = null;
  /** Where the folder goes on, or null if all of it is loaded. @type {string | null} */
  next = null;
  /** @type {AbortController | null} */
  #reading = null;
  #wanted = READ_AHEAD;

  /** @param {string} bucket @param {string} prefix */
  constructor(bucket, prefix) {
    super();
    this.bucket = bucket;
    this.prefix = prefix;
  }

  get isReading() {
    return this.#reading !== null;
  }

  get canExtend() {
    return this.next !== null && !this.failure && (this.rows?.length ?? 0) < MAX_ROWS;
  }

  chosen() {
    return (this.rows ?? []).filter(({ id }) => this.selected.has(id));
  }

  /** @param {{ search?: string, versions?: boolean }} change */
  filter(change) {
    Object.assign(this, change);
    this.selected.clear();
    this.#wanted = READ_AHEAD;
    return this.#read([], undefined, 0);
  }

  /** Reads the folder again. The old rows stay until as many new ones are there, so the page does not jump. */
  reload() {
    return this.#read([], undefined, this.rows?.length ?? 0);
  }

  /** Reads on from the last row. @param {number} more how many rows */
  async extend(more = READ_AHEAD) {
    this.#wanted = Math.min(MAX_ROWS, Math.max(this.#wanted, (this.rows?.length ?? 0) + more));
    // A read that is under way goes on to the new number.
    if (!this.isReading && this.canExtend) await this.#read(this.rows ?? [], this.next ?? undefined, 0);
  }

  stop() {
    this.#reading?.abort();
    this.#reading = null;
  }

  /** Sorts by the field, or the other way round if the rows already are. @param {SortField} field */
  sortBy(field) {
    this.order = { field, descending: field === this.order.field ? !this.order.descending : field !== "key" };
    this.#show(this.rows ?? []);
  }

  /** Takes out rows that are known to be gone, ahead of the next read. @param {Row[]} gone */
  drop(gone) {
    const ids = new Set(gone.map(({ id }) => id));
    this.#show((this.rows ?? []).filter(({ id }) => !ids.has(id)));
  }

  /** @param {Row[]} rows those before `after` @param {string | undefined} after @param {number} showFrom */
  async #read(rows, after, showFrom) {
    this.stop();
    this.#reading = new AbortController();
    const { signal } = this.#reading;
    const options = { folders: true, versions: this.versions, limit: MAX_PAGE_ENTRIES, signal };
    const start = this.prefix + this.search;
    this.failure = null;
    this.dispatchEvent(new Event("change"));
    try {
      while (this.isReading && !signal.aborted) {
        const page = await list(this.bucket, start, { ...options, after });
        if (signal.aborted) return;
        // The empty object that keeps a folder in being is not shown inside it.
        const entries = page.items.filter(({ key, size }) => key !== this.prefix || size > 0);
        rows = rows.concat(entries.map((entry) => ({ ...entry, id: `${entry.kind} ${entry.version} ${entry.key}` })));
        after = page.next ?? undefined;
        if (page.next === null || rows.length >= this.#wanted) this.#reading = null;
        if (this.isReading && rows.length < showFrom) continue;
        this.next = page.next;
        this.#show(rows);
      }
    } catch (error) {
      if (signal.aborted) return;
      this.#reading = null;
      this.failure = error;
      this.dispatchEvent(new Event("change"));
    }
  }

  /** Folders come first, and the versions of one key stay newest first. @param {Row[]} rows */
  #show(rows) {
    const { field, descending } = this.order;
    const compare = (/** @type {string | number} */ a, /** @type {string | number} */ b) =>
      Number(a > b) - Number(a < b);
    this.rows = rows.sort(
      (a, b) =>
        Number(b.kind === "folder") - Number(a.kind === "folder") ||
        compare(a[field], b[field]) * (descending ? -1 : 1) ||
        compare(a.key, b.key) ||
        compare(b.modified, a.modified),
    );
    if (this.selected.size > 0) this.selected = new Set(this.chosen().map(({ id }) => id));
    this.dispatchEvent(new Event("change"));
  }
}
