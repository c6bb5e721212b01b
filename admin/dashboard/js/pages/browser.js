// The object browser: one folder of a bucket, with its search, its uploads, and its place in the history.

import { folderLink, go } from "../links.js";
import { get, path } from "../store/api.js";
import { Listing } from "../store/listing.js";
import { poll } from "../store/live.js";
import { list, s3 } from "../store/s3.js";
import { session } from "../store/session.js";
import { crumbs } from "../ui/content.js";
import { button, checkField, textField } from "../ui/controls.js";
import { dialog } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { acceptDrops, picker } from "../ui/drop.js";
import { icon } from "../ui/icons.js";
import { toastError } from "../ui/toast.js";
import { uploadEvents } from "../ui/uploads.js";
import { bucketHead, usage } from "./buckets.js";
import { FolderTable } from "./folder-table.js";
import { folderSteps, upload } from "./object-actions.js";

/** @import { Picked } from "../ui/drop.js" */

/** What Back and Forward return to. @typedef {{ listing: Listing, scrolled: number, session: Session | null }} Place */

const TYPING_PAUSE_MS = 200;
const MAX_PLACES = 8;

/** By the id that their entry in the history has, the least recently seen first. @type {Map<number, Place>} */
const places = new Map();

// The browser would scroll before the rows are there, and move the page that is being left.
history.scrollRestoration = "manual";

/** The place that this entry of the history had, or a new one. @param {string} bucket @param {string} prefix */
function currentPlace(bucket, prefix) {
  const id = history.state?.place ?? Math.random();
  history.replaceState({ place: id }, "");
  const known = places.get(id);
  // Someone who signs in later must not see what was listed for another key.
  const place = known?.session === session ? known : { listing: new Listing(bucket, prefix), scrolled: 0, session };
  places.delete(id);
  places.set(id, place);
  for (const old of [...places.keys()].slice(0, -MAX_PLACES)) places.delete(old);
  return place;
}

/** @param {Listing} listing */
function tools(listing) {
  /** @type {ReturnType<typeof setTimeout>} */
  let pause;
  const oninput = () => {
    clearTimeout(pause);
    pause = setTimeout(() => listing.filter({ search: search.value }), TYPING_PAUSE_MS);
  };
  const search = h("input", {
    type: "search",
    value: listing.search,
    placeholder: "Search by prefix",
    "aria-label": "Search by prefix",
    autocapitalize: "off",
    oninput,
  });
  const versions = checkField("Show versions", {
    checked: listing.versions,
    onchange: () => listing.filter({ versions: !listing.versions }),
  });
  return h("div", { class: "row tools" }, versions, h("div", { class: "search" }, icon("search"), search));
}

/** @param {Listing} listing */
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
  const place = currentPlace(bucket, prefix);
  const { listing } = place;
  const summary = h("span", {}, "\u00a0");
  const refresh = () => {
    // A user may be allowed to list a bucket and not to see its totals. Any other failure shows in the listing.
    get(path`buckets/${bucket}`, signal).then(
      (totals) => patch(summary, usage(totals)),
      () => undefined,
    );
    return listing.reload();
  };

  const table = new FolderTable(listing, signal, refresh);
  const head = h("header", { class: "card-head" }, crumbs(folderSteps(bucket, prefix), true), tools(listing));
  const zone = h("section", { class: "card browser" }, head, table.element);
  void refresh();
  // By then the shell has put the page in the document, and scrolled to its top.
  queueMicrotask(() => {
    table.draw();
    scrollTo(0, place.scrolled);
  });
  signal.addEventListener("abort", () => {
    place.scrolled = scrollY;
    listing.stop();
  });

  const receive = (/** @type {Picked[]} */ picked) => upload(bucket, prefix, picked).catch(toastError);
  const [files, folder] = [picker("files", receive), picker("folder", receive)];
  acceptDrops(zone, signal, (dropped) => dropped.then(receive, toastError));

  // However many files arrive, the folder is listed at most once a poll.
  let stale = false;
  uploadEvents.addEventListener("stored", () => (stale = true), { signal });
  poll(signal, async () => {
    if (!stale) return;
    stale = false;
    await refresh();
  });

  const buttons = [
    button("New folder", () => createFolder(listing), { icon: "plus" }),
    button("Upload folder", () => folder.click(), { icon: "folder" }),
    button("Upload", () => files.click(), { look: "primary", icon: "upload" }),
  ];
  return [bucketHead(bucket, summary, "Objects", buttons), zone, files, folder];
}
