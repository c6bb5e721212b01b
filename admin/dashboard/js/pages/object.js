// One object: its preview, details, tags and versions, and a picture of where its shards are.

import { baseName, bytes, capital, count, moment, plural } from "../format.js";
import { folderLink, go, objectLink, query } from "../links.js";
import { get, path } from "../store/api.js";
import { copyObject } from "../store/copy.js";
import { live } from "../store/live.js";
import { list, s3 } from "../store/s3.js";
import { isAdministrator } from "../store/session.js";
import { actions, badge, card, cardBody, crumbs, facts, lines, pageHead, table } from "../ui/content.js";
import { button, iconButton } from "../ui/controls.js";
import { dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { deferred, emptyState, pagedList } from "../ui/states.js";
import { deleteEntries, downloadLink, folderSteps, share } from "./object-actions.js";
import { copyEntry } from "./object-copy.js";
import { previewCard } from "./object-preview.js";
import { tagCard } from "./object-tags.js";

const CHUNKS_A_PAGE = "8";
const USER_METADATA = "x-amz-meta-";

/** @type {Record<Shard["state"], Tone>} */
const SHARD_TONES = { ok: "good", misplaced: "accent", unreachable: "warn", damaged: "bad", missing: "bad" };

/** @param {Shard} shard */
function shardTile({ role, server, state }) {
  const address = live.status?.servers.find(({ id }) => id === server)?.address;
  return h(
    "li",
    { class: role.startsWith("row") ? "shard" : "shard derived", "data-tone": SHARD_TONES[state], title: address },
    h("strong", {}, capital(role)),
    h("span", { class: "quiet" }, server === null ? "No server" : `Server ${server}`),
    h("span", { class: "toned" }, state === "ok" ? "OK" : capital(state)),
  );
}

/** @param {Target} target */
function shardCard({ bucket, key, version }) {
  let total = 0;
  const read = async (/** @type {string | undefined} */ after) => {
    const page = await get(path`buckets/${bucket}/chunks` + query({ key, version, after, limit: CHUNKS_A_PAGE }));
    total = page.total;
    return /** @type {Page<Chunk>} */ (page);
  };
  const picture = pagedList(read, (chunks) => {
    if (chunks.length === 0)
      return emptyState({ icon: "file", title: "No shards", text: "An empty object lives in the catalog alone." });
    return chunks.map(({ id, bytes: size, stored_in: storedIn, layout, codec, shards }, index) => {
      const title = h("h3", { title: id }, `Chunk ${count(index + 1)} of ${count(total)}`);
      const place = {
        chunk: `, ${layout} ${codec}`,
        pack: ` in a pack with other small objects, ${layout} ${codec}`,
        journal: " in the catalog's journal, with full parity. It is about to be packed.",
      }[storedIn];
      const head = h("div", { class: "spread" }, title, h("small", {}, bytes(size) + place));
      return h("div", { class: "chunk" }, head, h("ol", { class: "shards" }, shards.map(shardTile)));
    });
  });
  const about =
    "Rows hold the data as it is. Striped shards are computed from them, and stand in for any that are lost.";
  return card(
    { title: "Shards", about, actions: button("Check again", picture.reload, { look: "small" }) },
    picture.element,
  );
}

/** @param {Entry} entry */
async function details({ bucket, key, version, size, modified }) {
  const { headers } = await s3("HEAD", bucket, { key, versionId: version });
  /** @type {[string, Child][]} */
  const known = [
    ["Size", size < 1024 ? bytes(size) : `${bytes(size)} (${plural(size, "byte")})`],
    ["Modified", moment(modified)],
    ["Type", headers.get("x-tomos-content-type")],
    ["ETag", h("small", { class: "mono etag" }, headers.get("etag")?.replaceAll('"', ""))],
    ["Encryption", headers.get("x-amz-server-side-encryption")],
    ["Retained until", headers.get("x-amz-object-lock-retain-until-date")],
    ["Legal hold", headers.get("x-amz-object-lock-legal-hold")],
  ];
  for (const [name, value] of headers)
    if (name.startsWith(USER_METADATA)) known.push([name.slice(USER_METADATA.length), value]);
  return card({ title: "Details" }, cardBody(facts(known.filter(([, value]) => value !== null))));
}

/** Makes a copy of an old version the latest. @param {Entry} entry */
async function restore({ bucket, key, version, modified }) {
  const restored = await dialog({
    title: "Restore this version?",
    about: `A copy of the version from ${moment(modified)} becomes the current object.`,
    action: "Restore",
    submit: () => copyObject({ bucket, key, version }, { bucket, key }, { replace: true }),
  });
  if (restored) go(objectLink({ bucket, key }));
}

/** One page of an object's versions, newest first. @param {Target} target @param {string} [after] */
async function versionsOf({ bucket, key }, after) {
  const page = await list(bucket, key, { versions: true, after });
  const items = page.items.filter((entry) => entry.key === key);
  return { items, next: items.length === page.items.length ? page.next : null };
}

/** @param {Entry} shown */
function versionCard(shown) {
  const erase = async (/** @type {Entry} */ entry) => {
    if (await deleteEntries([entry], true)) go(objectLink({ bucket: shown.bucket, key: shown.key }));
  };
  const title = (/** @type {Entry} */ entry) => {
    const when = moment(entry.modified);
    const link = entry.version === shown.version ? h("strong", {}, when) : h("a", { href: objectLink(entry) }, when);
    const marks = [entry.kind === "marker" && badge("Deleted", "warn"), entry.latest && badge("Current", "accent")];
    return lines(h("div", { class: "row" }, link, marks), h("small", { class: "mono" }, entry.version));
  };
  const buttons = (/** @type {Entry} */ entry) => [
    entry.kind === "object" && [
      !entry.latest && button("Restore", () => restore(entry), { look: "small" }),
      downloadLink(entry),
    ],
    iconButton("trash", `Delete version ${entry.version}`, () => erase(entry)),
  ];
  const versions = pagedList(
    (after) => versionsOf(shown, after),
    (entries) =>
      table(entries, [
        { title: "Version", cell: title },
        { title: "Size", look: "number optional", cell: ({ kind, size }) => kind === "object" && bytes(size) },
        actions(buttons),
      ]),
  );
  return card({ title: "Versions" }, versions.element);
}

/** The listing's line for the object, or for the version named. @param {Target} target */
async function find(target) {
  for (let after; ; ) {
    const page = await versionsOf(target, after);
    const entry = page.items.find(({ version }) => target.version === undefined || version === target.version);
    if (entry || page.next === null) return entry;
    after = page.next;
  }
}

/** @param {Route} route */
export function objectPage({ bucket, query: parameters }) {
  const key = parameters.get("key") ?? "";
  const target = { bucket, key, version: parameters.get("version") ?? undefined };
  const folder = key.slice(0, key.length - baseName(key).length);
  const heading = { title: baseName(key), above: crumbs([["Buckets", "#/buckets"], ...folderSteps(bucket, folder)]) };
  const absent = (/** @type {string} */ title, /** @type {string} */ text) => [
    pageHead(heading),
    h("div", { class: "card" }, emptyState({ icon: "trash", title, text })),
  ];

  return deferred(async () => {
    const entry = await find(target);
    if (!entry) return absent("There is no such object", "It may have been deleted.");
    if (entry.kind === "marker") {
      return [absent("This object was deleted", "Restore an older version to bring it back."), versionCard(entry)];
    }
    // It names a version only if the address does, so that deleting or renaming it keeps the old versions.
    const shown = { ...entry, ...target };
    const erase = async () => {
      if (await deleteEntries([shown], target.version !== undefined)) go(folderLink(bucket, folder));
    };
    const copy = async (/** @type {"Copy" | "Rename"} */ verb) => {
      const made = await copyEntry(shown, verb);
      if (made) go(objectLink(made));
    };
    const buttons = [
      button("Delete", erase, { icon: "trash" }),
      target.version === undefined && button("Rename", () => copy("Rename"), { icon: "pencil" }),
      button("Copy", () => copy("Copy"), { icon: "copy" }),
      button("Share", () => share(target), { icon: "link" }),
      downloadLink(target, "Download"),
    ];
    const versioned = entry.version !== "null" || !entry.latest;
    const narrow = [deferred(() => details(entry)), tagCard(shown)];
    const wide = [previewCard(shown), isAdministrator() && shardCard(target), versioned && versionCard(entry)];
    return [
      pageHead({ ...heading, below: !entry.latest && "This is an old version." }, buttons),
      h("div", { class: "split" }, h("div", { class: "stack" }, narrow), h("div", { class: "stack" }, wide)),
    ];
  });
}
