// Multipart uploads that were begun and neither completed nor aborted.

import { decodeKey, s3 } from "./s3.js";
import { parse, text } from "./xml.js";

/** @typedef {{ key: string, id: string, user: string, started: number }} Upload `started` is in seconds since 1970 */

const PAGE_UPLOADS = 100;

/** @param {string} bucket @param {string | undefined} after @returns {Promise<Page<Upload>>} */
export async function listUploads(bucket, after) {
  const parameters = { uploads: "", "encoding-type": "url", "max-uploads": String(PAGE_UPLOADS) };
  const root = parse(await (await s3("GET", bucket, { ...parameters, ...(after && JSON.parse(after)) })).text());
  const items = [...root.querySelectorAll("Upload")].map((upload) => ({
    key: decodeKey(text(upload, "Key")),
    id: text(upload, "UploadId"),
    user: text(upload, "Initiator > DisplayName"),
    started: Date.parse(text(upload, "Initiated")) / 1000,
  }));
  const resume = {
    "key-marker": decodeKey(text(root, "NextKeyMarker")),
    "upload-id-marker": text(root, "NextUploadIdMarker"),
  };
  return { items, next: text(root, "IsTruncated") === "true" ? JSON.stringify(resume) : null };
}

/** @param {string} bucket @param {Upload} upload */
export const abortUpload = (bucket, { key, id }) => s3("DELETE", bucket, { key, uploadId: id });

/** Aborts every upload that began before a time, and counts them. @param {string} bucket @param {number} before */
export async function abortUploadsBefore(bucket, before) {
  let aborted = 0;
  /** @type {string | null | undefined} */
  let after;
  while (after !== null) {
    const page = await listUploads(bucket, after);
    for (const upload of page.items.filter(({ started }) => started < before)) {
      await abortUpload(bucket, upload);
      aborted++;
    }
    after = page.next;
  }
  return aborted;
}
