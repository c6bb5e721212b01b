// The dialogs that copy, move and rename objects and folders.

import { copyAll } from "../store/copy.js";
import { checkField, textField } from "../ui/controls.js";
import { h } from "../ui/dom.js";
import { progressDialog } from "../ui/progress.js";
import { toast } from "../ui/toast.js";
import { describe } from "./object-actions.js";

const DONE = { Copy: "Copied", Move: "Moved", Rename: "Renamed" };
const NOT_COPIED = "Old versions, ACLs and locks are not carried over.";

/** @param {string} path */
const asFolder = (path) => (path === "" || path.endsWith("/") ? path : `${path}/`);

/**
 * Asks where the entries go, and takes them there. Gives that place if all of them arrived.
 * @param {Entry[]} entries @param {keyof typeof DONE} verb
 * @param {{ from: string, isFolder: boolean, field: Child }} path what is replaced in each key, and the field `to`
 */
async function ask(entries, verb, { from, isFolder, field }) {
  const move = verb !== "Copy";
  // Moving a version would delete the current object, which is not the one that was copied.
  if (move && entries.some(({ version }) => version !== undefined)) throw new Error("a version can only be copied");
  // A text field drops line breaks, which would change the path unseen.
  if (/[\r\n]/.test(from)) throw new Error("this path has a line break, so use an S3 client to copy or move it");
  const place = { bucket: entries[0]?.bucket ?? "", key: from };
  const finished = new Set();
  const about = move ? "Each object is copied, and deleted only once its copy is stored." : undefined;
  const done = await progressDialog(
    { title: `${verb} ${describe(entries)}`, about, action: verb },
    ({ bucket = place.bucket, to = "", replace }, progress) => {
      if (!isFolder && to.endsWith("/")) throw new Error("end the path with the object's name");
      Object.assign(place, { bucket, key: isFolder ? asFolder(to) : to });
      return copyAll(entries, { bucket, from, to: place.key, move, replace: Boolean(replace), finished }, progress);
    },
    verb !== "Rename" && textField("Bucket", { name: "bucket", required: true, value: place.bucket }),
    field,
    checkField(
      "Replace objects that are already there",
      { name: "replace" },
      "For good, unless the bucket keeps versions.",
    ),
    h("small", {}, NOT_COPIED),
  );
  if (done) toast(`${DONE[verb]} ${describe(entries)}.`);
  return done ? place : null;
}

/**
 * Copies or renames one object or folder, to a path of its own.
 * @param {Entry} entry @param {"Copy" | "Rename"} verb
 */
export function copyEntry(entry, verb) {
  const attributes = { name: "to", required: true, autofocus: true, value: entry.key };
  const field = textField("New path", attributes, "From the top of the bucket. Slashes make folders.");
  return ask([entry], verb, { from: entry.key, isFolder: entry.kind === "folder", field });
}

/**
 * Copies or moves entries into another folder, where they keep their names.
 * @param {Entry[]} entries @param {string} prefix the folder that they are in @param {"Copy" | "Move"} verb
 */
export function copyEntries(entries, prefix, verb) {
  const field = textField("Folder", { name: "to", autofocus: true, value: prefix }, "Leave it empty for the top.");
  return ask(entries, verb, { from: prefix, isFolder: true, field });
}
