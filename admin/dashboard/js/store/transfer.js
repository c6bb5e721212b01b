// Sending one file: a single PUT if it is small, and otherwise in parts, each of which can be retried.

import { ApiError, CSRF_HEADER, errorFromReply, UNREACHABLE } from "./api.js";
import { MAX_PARTS, writeInParts } from "./multipart.js";
import { s3Path } from "./s3.js";

/**
 * @typedef {{ bucket: string, key: string, file: File, signal: AbortSignal, progress: (bytes: number) => void }}
 * Transfer
 */

const PART_BYTES = 16 * 1024 * 1024;
const PARTS_AT_ONCE = 2;
const ATTEMPTS = 4;
const RETRY_MS = 1000;

/**
 * One PUT, which gives the ETag. It uses XMLHttpRequest because fetch does not report an upload's progress.
 * @param {string} path @param {Blob} body @param {AbortSignal} signal @param {(bytes: number) => void} progress
 * @returns {Promise<string>}
 */
function putOnce(path, body, signal, progress) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    xhr.open("PUT", `/api/v1/${path}`);
    for (const [name, value] of Object.entries(CSRF_HEADER)) xhr.setRequestHeader(name, value);
    xhr.upload.onprogress = ({ loaded }) => progress(loaded);
    xhr.onloadend = () => {
      signal.removeEventListener("abort", abort);
      if (xhr.status === 200) resolve(xhr.getResponseHeader("ETag") ?? "");
      else reject(xhr.status === 0 ? new ApiError(0, UNREACHABLE) : errorFromReply(xhr.status, xhr.responseText));
    };
    signal.addEventListener("abort", abort);
    xhr.send(body);
  });
}

/** The same, tried again if the network or the store is briefly unavailable. @type {typeof putOnce} */
async function put(path, body, signal, progress) {
  for (let attempt = 1; ; attempt++) {
    try {
      return await putOnce(path, body, signal, progress);
    } catch (error) {
      const passing = error instanceof ApiError && [0, 503].includes(error.status);
      if (!passing || signal.aborted || attempt === ATTEMPTS) throw error;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS * attempt));
    }
  }
}

/**
 * Sends every part, and gives their ETags.
 * @param {Transfer} transfer @param {string} uploadId
 */
async function sendParts({ bucket, key, file, signal, progress }, uploadId) {
  const size = Math.max(PART_BYTES, Math.ceil(file.size / MAX_PARTS));
  const parts = Array.from({ length: Math.ceil(file.size / size) }, (_, index) => ({ index, sent: 0, etag: "" }));
  const queue = parts.values();
  let total = 0;
  const work = async () => {
    for (const part of queue) {
      const path = s3Path(bucket, { key, uploadId, partNumber: String(part.index + 1) });
      part.etag = await put(path, file.slice(part.index * size, (part.index + 1) * size), signal, (sent) => {
        total += sent - part.sent;
        part.sent = sent;
        progress(total);
      });
    }
  };
  await Promise.all(Array.from({ length: PARTS_AT_ONCE }, work));
  return parts.map(({ etag }) => etag);
}

/** Stores the file, or fails and leaves nothing behind. @param {Transfer} transfer */
export async function uploadFile(transfer) {
  const { bucket, key, file, signal, progress } = transfer;
  if (file.size <= PART_BYTES) return void (await put(s3Path(bucket, { key }), file, signal, progress));

  const headers = { "Content-Type": file.type || "application/octet-stream" };
  await writeInParts(transfer, { headers }, async (uploadId) => {
    const ended = new AbortController();
    // When one part fails, the others stop.
    const either = AbortSignal.any([signal, ended.signal]);
    return sendParts({ ...transfer, signal: either }, uploadId).finally(() => ended.abort());
  });
}
