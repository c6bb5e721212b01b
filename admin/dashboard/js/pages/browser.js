// The object browser: one folder of a bucket, with search, upload and delete.

import { bytes, count, moment } from "../format.js";
import { folderLink, go, objectLink } from "../links.js";
import { get, path } from "../store/api.js";
import { poll } from "../store/live.js";
import { list, s3 } from "../store/s3.js";
import { actions, badge, crumbs, named, quiet, table } from "../ui/content.js";
import { button, checkField, iconButton, textField } from "../ui/controls.js";
import { dialog } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { acceptDrops } from "../ui/drop.js";
import { icon } from "../ui/icons.js";
import { blank, pagedList } from "../ui/states.js";
import { complain } from "../ui/toast.js";
import { uploadEvents } from "../ui/uploads.js";
import { bucketHead, usage } from "./buckets.js";
import { deleteEntries, downloadLink, folderSteps, share, upload } from "./object-actions.js";

const TYPING_PAUSE_MS = 200;

/** @param {Entry} entry */
const identity = ({ kind, key, version }) => JSON.stringify([kind, key, version]);

/** The listing of one folder, and what the user has chosen in it. */
class Folder {
  search = "";
  versions = false;
  /** @type {Set<string>} */
  selected = new Set();
  usage = h("span", {}, "\u00a0");

  /** @param {string} bucket @param {string} prefix */
  constructor(bucket, prefix) {
    this.bucket = bucket;
    this.prefix = prefix;
    this.list = pagedList(
      (after) => this.read(after),
      (entries) => this.draw(entries),
    );
  }

  /** @param {string | undefined} after */
  async read(after) {
    const { bucket, prefix, search, versions } = this;
    const [page, summary] = await Promise.all([
      list(bucket, prefix + search, { folders: true, versions, after }),
      get(path`buckets/${bucket}`),
    ]);
    patch(this.usage, usage(summary));
    // The empty object that keeps a folder in being is not shown inside it.
    const entries = page.items.filter(({ key, size }) => key !== prefix || size > 0);
    const { folder = [], other = [] } = Object.groupBy(entries, ({ kind }) => (kind === "folder" ? kind : "other"));
    return { items: [...folder, ...other], next: page.next };
  }

  /** @param {{ search?: string, versions?: boolean }} change */
  filter(change) {
    Object.assign(this, change);
    this.selected.clear();
    return this.list.reload();
  }

  /** @param {Entry[]} entries */
  async delete(entries) {
    if (await deleteEntries(entries, this.versions)) this.selected.clear();
    await this.list.reload();
  }

  /** A box that selects all of the entries. @param {string} label @param {Entry[]} entries */
  tick(label, entries) {
    const checked = entries.every((entry) => this.selected.has(identity(entry)));
    const onchange = () => {
      for (const entry of entries) this.selected[checked ? "delete" : "add"](identity(entry));
      this.list.redraw();
    };
    return h("input", { type: "checkbox", "aria-label": label, checked, onchange });
  }

  /** @param {Entry} entry */
  name({ key }) {
    return key.slice(this.prefix.length) || key;
  }

  /** @param {Entry} entry */
  title(entry) {
    if (entry.kind === "folder") return named("folder", this.name(entry), folderLink(this.bucket, entry.key));
    const link = named("file", this.name(entry), objectLink(entry));
    const state = entry.kind === "marker" ? badge("Deleted", "warn") : !entry.latest && badge("Old version");
    return h("div", { class: "row" }, link, state);
  }

  /** @param {Entry[]} entries */
  draw(entries) {
    if (entries.length === 0 && this.search) {
      return blank({
        icon: "search",
        title: "Nothing matches",
        text: "Search finds names by how they begin, and minds their case.",
      });
    }
    if (entries.length === 0) {
      const title = this.prefix ? "This folder is empty" : "This bucket is empty";
      return blank({ icon: "upload", tone: "accent", title, text: "Drop files or folders here, or choose Upload." });
    }
    const chosen = entries.filter((entry) => this.selected.has(identity(entry)));
    const selection =
      chosen.length > 0 &&
      h(
        "div",
        { class: "selection spread" },
        `${count(chosen.length)} selected`,
        button("Delete selected", () => this.delete(chosen), { look: "small danger" }),
      );
    const buttons = (/** @type {Entry} */ entry) => [
      entry.kind === "object" && [
        downloadLink(entry),
        iconButton("link", `Share ${this.name(entry)}`, () => share(entry)),
      ],
      iconButton("trash", `Delete ${this.name(entry)}`, () => this.delete([entry])),
    ];
    const rows = table(entries, [
      {
        title: this.tick("Select all", entries),
        look: "tick",
        cell: (entry) => this.tick(`Select ${this.name(entry)}`, [entry]),
      },
      { title: "Name", cell: (entry) => this.title(entry) },
      { title: "Size", look: "number", cell: ({ kind, size }) => kind === "object" && bytes(size) },
      {
        title: "Modified",
        look: "number optional",
        cell: ({ kind, modified }) => kind !== "folder" && quiet(moment(modified)),
      },
      { ...actions(buttons), look: "actions optional" },
    ]);
    return [rows, selection];
  }
}

/** @param {Folder} folder */
function tools(folder) {
  /** @type {ReturnType<typeof setTimeout>} */
  let pause;
  const oninput = () => {
    clearTimeout(pause);
    pause = setTimeout(() => folder.filter({ search: search.value }), TYPING_PAUSE_MS);
  };
  const search = h("input", {
    type: "search",
    placeholder: "Search by prefix",
    "aria-label": "Search by prefix",
    autocapitalize: "off",
    oninput,
  });
  const versions = checkField("Show versions", { onchange: () => folder.filter({ versions: !folder.versions }) });
  return h("div", { class: "row tools" }, versions, h("div", { class: "search" }, icon("search"), search));
}

/** @param {Folder} folder */
function createFolder({ bucket, prefix }) {
  const submit = async (/** @type {Record<string, string>} */ { name = "" }) => {
    const key = `${prefix}${name.replace(/\/$/, "")}/`;
    // An object may already have this key, and must not be emptied.
    if ((await list(bucket, key, { limit: 1 })).items.length === 0) await s3("PUT", bucket, { key });
    go(folderLink(bucket, key));
  };
  return dialog(
    { title: "New folder", action: "Create folder", submit },
    textField("Name", { name: "name", required: true }),
  );
}

/** @param {Route} route */
export function browserPage({ bucket, query, signal }) {
  const prefix = query.get("prefix") ?? "";
  const folder = new Folder(bucket, prefix);
  const head = h("header", { class: "card-head" }, crumbs(folderSteps(bucket, prefix), true), tools(folder));
  const zone = h("section", { class: "card browser" }, head, folder.list.element);
  acceptDrops(zone, signal, (dropped) => dropped.then((files) => upload(bucket, prefix, files)).catch(complain));

  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.onchange = () => {
    const files = [...(picker.files ?? [])].map((file) => ({ path: file.name, file }));
    picker.value = "";
    upload(bucket, prefix, files).catch(complain);
  };

  // However many files arrive, the folder is listed at most once a poll.
  let stale = false;
  uploadEvents.addEventListener("stored", () => (stale = true), { signal });
  poll(signal, async () => {
    if (!stale) return;
    stale = false;
    await folder.list.reload();
  });

  const buttons = [
    button("New folder", () => createFolder(folder), { icon: "folder" }),
    button("Upload", () => picker.click(), { look: "primary", icon: "upload" }),
  ];
  return [bucketHead(bucket, folder.usage, "Objects", buttons), zone, picker];
}
