// Deleting objects and folders, with DeleteObjects.
//
// - A key that S3 refuses, such as a locked version, does not stop the others. Refusals are reported at the end.
// - A request that fails as a whole stops the work.
// - No listing goes on from a version that has been deleted, since S3 may no longer know its place.

import { count, plural, reason, sentence } from "../format.js";
import { list, resultDocument, s3, withChecksum } from "./s3.js";
import { element, parse, printable, serialise, text } from "./xml.js";

/** @import { Progress } from "./batch.js" */

/** Half of what S3 allows, so that a request fits in 4 MiB even if each key is as long as can be, and all escaped. */
const BATCH_KEYS = 500;
const REFUSALS_SHOWN = 5;

/**
 * Deletes objects of one bucket, and gives a sentence for each one that S3 refused.
 * @param {string} bucket @param {Target[]} targets @returns {Promise<string[]>}
 */
async function deleteBatch(bucket, targets) {
  const objects = targets.map(({ key, version }) =>
    element("Object", element("Key", key), version === undefined ? "" : element("VersionId", version)),
  );
  const body = serialise(element("Delete", element("Quiet", "true"), ...objects));
  const response = await s3("POST", bucket, { delete: "" }, withChecksum(body));
  const result = parse(printable(await resultDocument(response, "DeleteResult")));
  return [...result.querySelectorAll("Error")].map((error) => {
    const version = text(error, "VersionId");
    return `${text(error, "Key")}${version && ` (version ${version})`}: ${sentence(text(error, "Message"))}`;
  });
}

/**
 * The entries that are not folders, and then the contents of those that are.
 * @param {Entry[]} entries @param {boolean} versions @param {AbortSignal} signal
 */
async function* batches(entries, versions, signal) {
  const objects = entries.filter(({ kind }) => kind !== "folder");
  for (let start = 0; start < objects.length; start += BATCH_KEYS) yield objects.slice(start, start + BATCH_KEYS);
  for (const { bucket, key } of entries.filter(({ kind }) => kind === "folder")) {
    const options = { versions, limit: BATCH_KEYS, signal };
    let page = await list(bucket, key, options);
    while (page.next !== null) {
      // The next page is listed first, while the version that the cursor names still exists.
      const following = await list(bucket, key, { ...options, after: page.next });
      yield page.items;
      page = following;
    }
    yield page.items;
  }
}

/**
 * Deletes the entries, which are of one bucket, and everything in those that are folders.
 * @param {Entry[]} entries @param {boolean} versions whether a folder's old versions go too @param {Progress} progress
 */
export async function deleteAll(entries, versions, { signal, report }) {
  const [first] = entries;
  if (!first) return;
  if (entries.length === 1 && first.kind !== "folder") {
    // The audit log names the key of a plain DELETE, and not those of a batch.
    await s3("DELETE", first.bucket, { key: first.key, versionId: first.version });
    return;
  }
  let [deleted, refused] = [0, 0];
  /** @type {string[]} */
  const shown = [];
  const tally = () => `Deleted ${plural(deleted, "object")}.`;
  try {
    for await (const batch of batches(entries, versions, signal)) {
      signal.throwIfAborted();
      if (batch.length === 0) continue;
      const refusals = await deleteBatch(first.bucket, batch);
      deleted += batch.length - refusals.length;
      refused += refusals.length;
      shown.push(...refusals.slice(0, REFUSALS_SHOWN - shown.length));
      report(`Deleted ${count(deleted)} so far.`);
    }
  } catch (error) {
    throw new Error(`${reason(error)} ${tally()}`);
  }
  if (refused === 0) return;
  const others = refused > shown.length ? [`And ${plural(refused - shown.length, "other")}.`] : [];
  throw new Error([`${tally()} ${count(refused)} could not be deleted:`, ...shown, ...others].join("\n"));
}
