// Copying and moving objects inside the store. S3 has no rename, so a move is a copy and then a delete.
//
// No data is lost, even if other clients write meanwhile:
// - A copy is made on condition that its key is free, unless the user chose to replace.
// - A source is deleted only after the whole answer to its copy has been read, and only if it still has the ETag
//   that was copied.
// - No destination is a source or lies in a source folder, so neither the order of the copies nor a second attempt
//   can move an object twice.

import { count, plural, reason } from "../format.js";
import { inParallel } from "./batch.js";
import { MAX_PARTS, writeInParts } from "./multipart.js";
import { exists, isFolderMarker, objectsIn, readTags, resultDocument, s3 } from "./s3.js";
import { readSetting } from "./settings.js";
import { parse, text } from "./xml.js";

/** @import { Progress } from "./batch.js" */

/**
 * Keys that begin with `from` get `to` in its place, in `bucket`. `finished` gathers the steps that are done, so that
 * a second attempt leaves them out.
 * @typedef {{ bucket: string, from: string, to: string, move: boolean, replace: boolean, finished: Set<string> }} CopyJob
 */
/** @typedef {{ source: Entry, target: Target }} Step */

/** The most that S3 copies in one request. */
const MAX_COPY_BYTES = 5 * 1024 ** 3;
const PART_BYTES = 512 * 1024 ** 2;
/** Without these, the copy of an encrypted object would be stored in the clear. */
const ENCRYPTION = ["x-amz-server-side-encryption", "x-amz-server-side-encryption-aws-kms-key-id"];

/** S3 does not carry these over to a copy by itself. */
const RESTATED = ["x-amz-storage-class", "x-amz-website-redirect-location"];

/** The relay gives and takes an object's Content-Type, Cache-Control and their kin with this before their names. */
const CONTENT_HEADER = "x-tomos-";

/** @param {Headers} headers @param {(name: string) => boolean} wanted */
const pick = (headers, wanted) => Object.fromEntries([...headers].filter(([name]) => wanted(name)));

/**
 * The source's headers that every copy must state again. If the source has SSE-S3 and goes to another bucket whose
 * default is SSE-KMS, its encryption is left out, so that the default applies.
 * @param {Target} source @param {Target} target @param {Headers} head
 */
async function restatedHeaders(source, target, head) {
  const movesSseS3 = source.bucket !== target.bucket && head.get("x-amz-server-side-encryption") === "AES256";
  const setting = movesSseS3 ? await readSetting(target.bucket, "encryption").catch(() => null) : null;
  const usesDefault = setting?.Rules?.[0]?.ApplyServerSideEncryptionByDefault?.SSEAlgorithm === "aws:kms";
  return pick(head, (name) => RESTATED.includes(name) || (!usesDefault && ENCRYPTION.includes(name)));
}

/**
 * The headers that give an upload what a plain copy takes from its source.
 * @param {Target} source @param {Headers} head
 */
async function inheritedHeaders(source, head) {
  // A HEAD hides the count of tags from a user who may not read them. Asking fails the copy, which would lose them.
  const tags = await readTags(source);
  return {
    ...pick(head, (name) => name.startsWith("x-amz-meta-") || name.startsWith(CONTENT_HEADER)),
    ...(tags.length > 0 && { "x-amz-tagging": tags.map((tag) => tag.map(encodeURIComponent).join("=")).join("&") }),
  };
}

/**
 * Copies one object of any size, and gives the ETag that the source had.
 * @param {Target} source @param {Target} target @param {{ replace: boolean, signal?: AbortSignal }} options
 */
export async function copyObject(source, target, { replace, signal }) {
  const { headers: head } = await s3("HEAD", source.bucket, { key: source.key, versionId: source.version });
  const [etag, size] = [head.get("etag") ?? "", Number(head.get("content-length"))];
  const version = source.version === undefined ? "" : `?versionId=${encodeURIComponent(source.version)}`;
  const origin = {
    "x-amz-copy-source": `/${source.bucket}/${encodeURIComponent(source.key)}${version}`,
    "x-amz-copy-source-if-match": etag,
  };
  const condition = replace ? undefined : { "if-none-match": "*" };
  const { bucket, key } = target;
  const kept = await restatedHeaders(source, target, head);
  if (size <= MAX_COPY_BYTES) {
    const headers = { ...origin, ...condition, ...kept };
    await resultDocument(await s3("PUT", bucket, { key }, { headers }), "CopyObjectResult");
    return etag;
  }
  const inherited = { ...(await inheritedHeaders(source, head)), ...kept };
  await writeInParts(target, { headers: inherited, condition }, async (uploadId) => {
    const step = Math.max(PART_BYTES, Math.ceil(size / MAX_PARTS));
    const etags = [];
    for (let start = 0; start < size; start += step) {
      const headers = { ...origin, "x-amz-copy-source-range": `bytes=${start}-${Math.min(start + step, size) - 1}` };
      const partNumber = String(start / step + 1);
      const response = await s3("PUT", bucket, { key, uploadId, partNumber }, { headers, signal });
      etags.push(text(parse(await resultDocument(response, "CopyPartResult")), "ETag"));
    }
    return etags;
  });
  return etag;
}

/**
 * Fails if one copy could overwrite a source or another copy, or be listed as a source by a second attempt.
 * @param {Step[]} steps @param {string[]} folders the source folders that are in the destination's bucket
 */
function requireDisjoint(steps, folders) {
  const sources = new Set(steps.flatMap(({ source, target }) => (source.bucket === target.bucket ? [source.key] : [])));
  const overlap = steps.find(({ target }) => sources.has(target.key));
  if (overlap) throw new Error(`the destination ${overlap.target.key} is also a source. Choose another`);
  // The folders are siblings, so one look at the first name under their parent tells whether a key is in one.
  const [chosen, parentLength] = [new Set(folders), (folders[0] ?? "").slice(0, -1).lastIndexOf("/") + 1];
  const inside = steps.find(({ target: { key } }) => chosen.has(key.slice(0, key.indexOf("/", parentLength) + 1)));
  if (inside) throw new Error(`the destination ${inside.target.key} is in a source folder. Choose another`);
  if (new Set(steps.map(({ target }) => target.key)).size < steps.length)
    throw new Error("several versions of one object are selected. Select one of them");
}

/** Each object with where it goes. @param {Entry[]} entries @param {CopyJob} job @param {Progress} progress */
async function plan(entries, { bucket, from, to }, { signal, report }) {
  const folders = entries.filter((entry) => entry.kind === "folder" && entry.bucket === bucket).map(({ key }) => key);
  const around = folders.find((folder) => to.startsWith(folder));
  if (around) throw new Error(`the folder ${around} cannot go into itself`);
  /** @type {Step[]} */
  const steps = [];
  for await (const source of objectsIn(entries, signal)) {
    steps.push({ source, target: { bucket, key: to + source.key.slice(from.length) } });
    report(`Found ${plural(steps.length, "object")}.`);
  }
  if (steps.length === 0) throw new Error("there are no objects here to copy");
  requireDisjoint(steps, folders);
  return steps;
}

/**
 * Copies or moves the entries, and everything in those that are folders. An object whose destination is taken stays
 * where it is, and is reported as a failure once the others are done.
 * @param {Entry[]} entries @param {CopyJob} job @param {Progress} progress
 */
export async function copyAll(entries, job, progress) {
  const { move, replace, finished } = job;
  const steps = await plan(entries, job, progress);
  /** @type {string[]} */
  const taken = [];
  let done = 0;
  const tally = () => `${move ? "Moved" : "Copied"} ${count(done)} of ${plural(steps.length, "object")}.`;
  await inParallel(steps, progress.signal, async ({ source, target }) => {
    // An object can be copied to a second place, but moved only once.
    const step = JSON.stringify([source.key, source.version, source.modified, source.size, move || target]);
    if (finished.has(step)) return done++;
    const isFree = replace || !(await exists(target));
    // A folder's marker has nothing to bring to a folder that is there. It is not copied, and a move deletes it only
    // if it is still empty.
    if (!isFree && !isFolderMarker(source)) return taken.push(target.key);
    /** @type {Record<string, string>} */
    const unchanged = isFree
      ? { "if-match": await copyObject(source, target, { replace, signal: progress.signal }) }
      : { "x-amz-if-match-size": "0" };
    if (move) await s3("DELETE", source.bucket, { key: source.key }, { headers: unchanged });
    finished.add(step);
    done++;
    progress.report(tally());
  }).catch((error) => {
    throw new Error(`${reason(error)} ${tally()}`);
  });
  if (taken.length === 0) return;
  const others = taken.length > 1 ? `, and ${plural(taken.length - 1, "other")}` : "";
  throw new Error(`The destination already has ${taken[0]}${others}. Nothing was replaced. ${tally()}`);
}
