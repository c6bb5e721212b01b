// S3's operations, which the admin listener performs as the key that signed in.

import { query } from "../links.js";
import { request } from "./api.js";
import { crc32 } from "./crc32.js";
import { element, parse, printable, serialise, text } from "./xml.js";

/** @typedef {Record<string, string | undefined>} Parameters */

const PAGE_ENTRIES = 200;
/** The most that S3 lists at once. */
export const MAX_PAGE_ENTRIES = 1000;

/** Relative to /api/v1/. @param {string} bucket @param {Parameters} parameters `key` names the object */
export const s3Path = (bucket, parameters = {}) => `s3/${encodeURIComponent(bucket)}${query(parameters)}`;

/**
 * @param {string} method @param {string} bucket @param {Parameters} [parameters]
 * @param {{ body?: string, headers?: Record<string, string>, signal?: AbortSignal }} [options]
 */
export const s3 = (method, bucket, parameters, options) => request(method, s3Path(bucket, parameters), options);

/** @param {Target} target */
export const downloadUrl = ({ bucket, key, version }) => `/api/v1/${s3Path(bucket, { key, versionId: version })}`;

/**
 * Listings are asked for with encoded keys, because XML cannot carry every character that a key can.
 * @param {string} key
 */
export const decodeKey = (key) => decodeURIComponent(key.replaceAll("+", " "));

/** @type {Record<string, Entry["kind"]>} */
const KINDS = { CommonPrefixes: "folder", Contents: "object", Version: "object", DeleteMarker: "marker" };

/**
 * One page of what begins with a prefix.
 * @param {string} bucket @param {string} prefix
 * @param {{ folders?: boolean, versions?: boolean, after?: string, limit?: number, signal?: AbortSignal }} options
 * @returns {Promise<Page<Entry>>}
 */
export async function list(bucket, prefix, { folders, versions, after, limit = PAGE_ENTRIES, signal }) {
  const parameters = {
    ...(versions ? { versions: "" } : { "list-type": "2" }),
    ...(after && JSON.parse(after)),
    prefix,
    delimiter: folders ? "/" : undefined,
    "encoding-type": "url",
    "max-keys": String(limit),
  };
  const response = await s3("GET", bucket, parameters, { signal });
  const root = parse(await response.text());
  const items = [...root.children].flatMap((line) => {
    const kind = KINDS[line.localName];
    if (!kind) return [];
    const key = decodeKey(text(line, "Key, Prefix"));
    const version = text(line, "VersionId") || undefined;
    const modified = Date.parse(text(line, "LastModified")) / 1000;
    const latest = text(line, "IsLatest") !== "false";
    return [{ kind, bucket, key, version, modified, latest, size: Number(text(line, "Size")) }];
  });
  const resume = versions
    ? {
        "key-marker": decodeKey(text(root, "NextKeyMarker")),
        "version-id-marker": text(root, "NextVersionIdMarker") || undefined,
      }
    : { "continuation-token": text(root, "NextContinuationToken") };
  return { items, next: text(root, "IsTruncated") === "true" ? JSON.stringify(resume) : null };
}

/** Whether an object is the empty one that keeps a folder in being. @param {Entry} entry */
export const isFolderMarker = ({ key, size }) => key.endsWith("/") && size === 0;

/** Whether an object has exactly this key. @param {Target} target */
export const exists = async ({ bucket, key }) => (await list(bucket, key, { limit: 1 })).items[0]?.key === key;

/**
 * The objects among the entries, and those at any depth in the entries that are folders.
 * @param {Entry[]} entries @param {AbortSignal} signal
 */
export async function* objectsIn(entries, signal) {
  for (const entry of entries) {
    if (entry.kind === "object") yield entry;
    if (entry.kind !== "folder") continue;
    for (let after; ; ) {
      const page = await list(entry.bucket, entry.key, { after, limit: MAX_PAGE_ENTRIES, signal });
      yield* page.items;
      if (page.next === null) break;
      after = page.next;
    }
  }
}

/** S3 wants a checksum with most documents, and browsers offer none outside HTTPS. @param {string} body */
export function withChecksum(body) {
  const crc = crc32(new TextEncoder().encode(body));
  const checksum = btoa(String.fromCharCode(...[24, 16, 8, 0].map((shift) => (crc >>> shift) & 0xff)));
  return { body, headers: { "x-amz-checksum-crc32": checksum } };
}

/** @param {Target} target @returns {Promise<[string, string][]>} names and values */
export async function readTags({ bucket, key, version }) {
  const response = await s3("GET", bucket, { key, versionId: version, tagging: "" });
  return [...parse(await response.text()).querySelectorAll("Tag")].map((tag) => [text(tag, "Key"), text(tag, "Value")]);
}

/** Replaces all of an object's tags. @param {Target} target @param {[string, string][]} tags */
export function writeTags({ bucket, key, version }, tags) {
  const listed = tags.map(([name, value]) => element("Tag", element("Key", name), element("Value", value)));
  const body = serialise(element("Tagging", element("TagSet", ...listed)));
  return s3("PUT", bucket, { key, versionId: version, tagging: "" }, withChecksum(body));
}

/**
 * The body of a reply to a copy, a completion or a batch. S3 may send status 200 before it knows the outcome, and then
 * an error or nothing, so only the whole of the expected document means success.
 * @param {Response} response @param {string} name the document's root element
 */
export async function resultDocument(response, name) {
  const body = await response.text();
  // It is not parsed, because it may repeat a key with characters that XML forbids.
  if (body.trimEnd().endsWith(`</${name}>`)) return body;
  const isError = body.trimEnd().endsWith("</Error>");
  throw new Error(isError ? text(parse(printable(body.trim())), "Message") : "the store's answer was cut short");
}
