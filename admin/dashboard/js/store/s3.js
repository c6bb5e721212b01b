// S3's operations, which the admin listener performs as the key that signed in.

import { query } from "../links.js";
import { request } from "./api.js";
import { parse, text } from "./xml.js";

/** @typedef {Record<string, string | undefined>} Parameters */

const PAGE_ENTRIES = 200;
const DELETES_AT_ONCE = 4;

/** Relative to /api/v1/. @param {string} bucket @param {Parameters} parameters `key` names the object */
export const s3Path = (bucket, parameters = {}) => `s3/${encodeURIComponent(bucket)}${query(parameters)}`;

/**
 * @param {string} method @param {string} bucket @param {Parameters} [parameters]
 * @param {{ body?: string, headers?: Record<string, string> }} [options]
 */
export const s3 = (method, bucket, parameters, options) => request(method, s3Path(bucket, parameters), options);

/** @param {Target} target */
export const downloadUrl = ({ bucket, key, version }) => `/api/v1/${s3Path(bucket, { key, versionId: version })}`;

/**
 * Listings are asked for with encoded keys, because XML cannot carry every character that a key can.
 * @param {string} key
 */
const decoded = (key) => decodeURIComponent(key.replaceAll("+", " "));

/** @type {Record<string, Entry["kind"]>} */
const KINDS = { CommonPrefixes: "folder", Contents: "object", Version: "object", DeleteMarker: "marker" };

/**
 * One page of what begins with a prefix.
 * @param {string} bucket @param {string} prefix
 * @param {{ folders?: boolean, versions?: boolean, after?: string, limit?: number }} options
 * @returns {Promise<Page<Entry>>}
 */
export async function list(bucket, prefix, { folders, versions, after, limit = PAGE_ENTRIES }) {
  const response = await s3("GET", bucket, {
    ...(versions ? { versions: "" } : { "list-type": "2" }),
    ...(after && JSON.parse(after)),
    prefix,
    delimiter: folders ? "/" : undefined,
    "encoding-type": "url",
    "max-keys": String(limit),
  });
  const root = parse(await response.text());
  const items = [...root.children].flatMap((line) => {
    const kind = KINDS[line.localName];
    if (!kind) return [];
    const key = decoded(text(line, "Key, Prefix"));
    const version = text(line, "VersionId") || undefined;
    const modified = Date.parse(text(line, "LastModified")) / 1000;
    const latest = text(line, "IsLatest") !== "false";
    return [{ kind, bucket, key, version, modified, latest, size: Number(text(line, "Size")) }];
  });
  const resume = versions
    ? {
        "key-marker": decoded(text(root, "NextKeyMarker")),
        "version-id-marker": text(root, "NextVersionIdMarker") || undefined,
      }
    : { "continuation-token": text(root, "NextContinuationToken") };
  return { items, next: text(root, "IsTruncated") === "true" ? JSON.stringify(resume) : null };
}

/** Deletes objects or versions, a few at a time. @param {Target[]} targets */
async function removeEach(targets) {
  const queue = targets.values();
  const work = async () => {
    for (const { bucket, key, version } of queue) await s3("DELETE", bucket, { key, versionId: version });
  };
  await Promise.all(Array.from({ length: DELETES_AT_ONCE }, work));
}

/**
 * Deletes the entries, and everything in those that are folders.
 * @param {Entry[]} entries @param {boolean} versions whether a folder's old versions go too
 */
export async function remove(entries, versions) {
  await removeEach(entries.filter(({ kind }) => kind !== "folder"));
  for (const { bucket, key } of entries.filter(({ kind }) => kind === "folder")) {
    for (let more = true; more; ) {
      // Each round starts from the top, since the version that a cursor would name is gone.
      const page = await list(bucket, key, { versions });
      await removeEach(page.items);
      more = page.next !== null;
    }
  }
}

/**
 * Replaces one of a bucket's documents.
 * @param {string} bucket @param {string} name such as `cors` @param {string} body
 */
export const configure = (bucket, name, body) =>
  s3("PUT", bucket, { [name]: "" }, { body, headers: { "x-amz-checksum-crc32": crc32(body) } });

/** S3 wants a checksum with most documents, and browsers offer none outside HTTPS. @param {string} body */
function crc32(body) {
  let crc = ~0;
  for (const byte of new TextEncoder().encode(body)) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return btoa(String.fromCharCode(...[24, 16, 8, 0].map((shift) => (~crc >>> shift) & 0xff)));
}
