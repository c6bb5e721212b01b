// What can be done to objects, from the browser or from an object's own page.

import { baseName, moment, plural } from "../format.js";
import { folderLink } from "../links.js";
import { ApiError, path, send } from "../store/api.js";
import { deleteAll } from "../store/delete.js";
import { downloadUrl, list } from "../store/s3.js";
import { session } from "../store/session.js";
import { readSetting } from "../store/settings.js";
import { zipOf } from "../store/zip.js";
import { choiceField, copyField, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { icon } from "../ui/icons.js";
import { progressDialog } from "../ui/progress.js";
import { toast } from "../ui/toast.js";
import { enqueue } from "../ui/uploads.js";

/** @import { Picked } from "../ui/drop.js" */

/** Long enough for a browser to start saving an archive, after which its memory can go. */
const ARCHIVE_KEPT_MS = 60_000;
const LIFETIMES = [
  ["1h", "1 hour"],
  ["1d", "1 day"],
  ["7d", "7 days"],
];

/** The bucket and each folder down to `prefix`, as names and links. @param {string} bucket @param {string} prefix */
export function folderSteps(bucket, prefix) {
  /** @type {[string, string][]} */
  const steps = [[bucket, folderLink(bucket)]];
  for (const { 0: folder, index } of prefix.matchAll(/[^/]*\//g)) {
    steps.push([folder.slice(0, -1) || "/", folderLink(bucket, prefix.slice(0, index) + folder)]);
  }
  return steps;
}

/** @param {Target} target @param {string} [label] without one, the link is an icon */
export function downloadLink(target, label) {
  const name = label ? undefined : `Download ${baseName(target.key)}`;
  const attributes = { href: downloadUrl(target), download: true, title: name, "aria-label": name };
  return h("a", { class: label ? "button primary" : "button bare", ...attributes }, icon("download"), label);
}

/** @param {Target} target */
export async function share({ bucket, key, version }) {
  let link = { url: "", expires: 0 };
  const made = await dialog(
    {
      title: `Share ${baseName(key)}`,
      about: "Anyone who has the link can download the object, until it expires or your key is revoked.",
      action: "Create link",
      submit: async ({ lifetime, endpoint }) => {
        link = await send("POST", path`buckets/${bucket}/links`, { key, version, lifetime, endpoint });
      },
    },
    choiceField("Valid for", "lifetime", LIFETIMES, "1d"),
    textField(
      "S3 address",
      { name: "endpoint", type: "url", required: true, value: session?.s3_url },
      "As the recipient reaches it.",
    ),
  );
  if (!made) return;
  await dialog(
    { title: "The link is ready", about: `It works until ${moment(link.expires)}.`, action: "Done" },
    copyField("Link", link.url),
  );
}

/** A name for the entries, in a sentence. @param {Entry[]} entries */
export const describe = (entries) =>
  entries.length === 1 && entries[0] ? baseName(entries[0].key) : plural(entries.length, "item");

/** @param {string} href @param {string} name */
const save = (href, name) => h("a", { href, download: name }).click();

/**
 * Saves one object as it is, and anything more as a ZIP file.
 * @param {Entry[]} entries @param {string} prefix the folder that they are in
 */
export async function downloadEntries(entries, prefix) {
  const [first] = entries;
  if (!first) return;
  if (entries.length === 1 && first.kind === "object") return save(downloadUrl(first), "");
  const name = `${baseName(entries.length === 1 ? first.key : prefix).replace(/\/$/, "") || first.bucket}.zip`;
  const purpose = { title: `Download ${describe(entries)}`, about: `The archive is saved as ${name}.` };
  await progressDialog({ ...purpose, action: "Download" }, async (_, progress) => {
    const url = URL.createObjectURL(await zipOf(entries, prefix, progress));
    save(url, name);
    setTimeout(() => URL.revokeObjectURL(url), ARCHIVE_KEPT_MS);
  });
}

/** False also for a user who may not ask, who then gets the stronger warning. @param {string} bucket */
async function keepsVersions(bucket) {
  try {
    return (await readSetting(bucket, "versioning"))?.Status === "Enabled";
  } catch (error) {
    if (error instanceof ApiError && error.status === 403) return false;
    throw error;
  }
}

/**
 * Asks, deletes, and tells whether all of it is gone.
 * An entry that names a version goes for good.
 * @param {Entry[]} entries @param {boolean} versions whether a folder's old versions go too
 */
export async function deleteEntries(entries, versions) {
  const [first] = entries;
  if (!first) return false;
  const what = describe(entries);
  const folders = entries.some(({ kind }) => kind === "folder");
  // Rows from before "Show versions" was cleared stay on the page until the next listing arrives.
  const named = entries.some(({ version }) => version !== undefined);
  const about = [
    folders && `Everything in a folder is deleted with it${versions ? ", old versions too" : ""}.`,
    !versions && !named && (await keepsVersions(first.bucket))
      ? "The bucket keeps old versions, so you can undo this."
      : "This cannot be undone.",
  ];
  const title = named && entries.length === 1 ? `Delete this version of ${what}?` : `Delete ${what}?`;
  const done = await progressDialog(
    { title, about: about.filter(Boolean).join(" "), action: "Delete", danger: true },
    (_, progress) => deleteAll(entries, versions, progress),
  );
  if (done) toast(`Deleted ${what}.`);
  return done;
}

/**
 * The names, of files or folders, that the folder already has.
 * @param {string} bucket @param {string} prefix @param {Picked[]} files
 */
async function existingNames(bucket, prefix, files) {
  const found = [];
  for (const name of new Set(files.map(({ path }) => path.replace(/\/.*/s, "/")))) {
    const [first] = (await list(bucket, prefix + name, { limit: 1 })).items;
    if (first && (name.endsWith("/") || first.key === prefix + name)) found.push(name);
  }
  return found;
}

/**
 * Queues the files, after asking if that could replace something for good.
 * @param {string} bucket @param {string} prefix @param {Picked[]} files
 */
export async function upload(bucket, prefix, files) {
  const start = async () =>
    enqueue(
      bucket,
      files.map(({ path, file }) => ({ key: prefix + path, file })),
    );
  const [clash, ...others] = (await keepsVersions(bucket)) ? [] : await existingNames(bucket, prefix, files);
  if (!clash) return start();
  const which = others.length > 0 ? `${clash} and ${plural(others.length, "other")}` : clash;
  const about = "This bucket does not keep old versions, so an object with the same name is overwritten for good.";
  await confirmed(`Replace ${which}?`, about, "Replace", start);
}
