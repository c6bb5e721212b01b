// A ZIP file of objects, put together in the browser and not compressed.

import { bytes, count, plural } from "../format.js";
import { inParallel } from "./batch.js";
import { crc32 } from "./crc32.js";
import { isFolderMarker, objectsIn, s3 } from "./s3.js";

/** @import { Progress } from "./batch.js" */

/** @typedef {{ name: Uint8Array<ArrayBuffer>, source: Entry, data: Blob, crc: number }} Member */

/** The browser holds the whole archive until it is saved. Both limits are also within what ZIP allows without ZIP64. */
const MAX_BYTES = 1024 ** 3;
const MAX_OBJECTS = 50_000;
const TOO_MUCH =
  `an archive holds at most ${bytes(MAX_BYTES)} and ${count(MAX_OBJECTS)} objects. ` +
  "Select less, or use a client such as `aws s3 sync`";

const SIGNATURES = { member: 0x04034b50, directory: 0x02014b50, end: 0x06054b50 };
const ZIP_VERSION = 20;
const NAMES_ARE_UTF8 = 1 << 11;
/** Some unpackers take the names that DOS made for a code page, whatever the flag says. */
const MADE_ON_UNIX = 3 << 8;
const MODES = { file: 0o100644, folder: 0o40755 };

const u16 = (/** @type {number} */ value) => [value & 0xff, (value >>> 8) & 0xff];
const u32 = (/** @type {number} */ value) => [...u16(value), ...u16(value >>> 16)];
const record = (/** @type {number[][]} */ ...fields) => Uint8Array.from(fields.flat());

/** @param {number} seconds since 1970 */
function dosTime(seconds) {
  const at = new Date(seconds * 1000);
  const time = (at.getHours() << 11) | (at.getMinutes() << 5) | (at.getSeconds() >> 1);
  return [...u16(time), ...u16(((at.getFullYear() - 1980) << 9) | ((at.getMonth() + 1) << 5) | at.getDate())];
}

/** A path that unpacks inside the archive's folder, whatever the key is. @param {string} key */
const safePath = (key) =>
  key
    .replace(/\/$/, "")
    .split("/")
    .map((part) => (/^[. ]*$/.test(part) ? `_${part}` : part.replace(/[\\:\p{Cc}]/gu, "_")))
    .join("/");

/**
 * Members of which none unpacks over another, or over a folder, even where case does not count.
 * @param {Entry[]} sources @param {string} prefix @returns {Member[]}
 */
function withUniqueNames(sources, prefix) {
  const placed = sources.map((source) => ({ source, path: safePath(source.key.slice(prefix.length)) }));
  const used = new Set();
  for (const { source, path } of placed) {
    const lower = (isFolderMarker(source) ? `${path}/` : path).toLowerCase();
    for (const slash of lower.matchAll(/\//g)) used.add(lower.slice(0, slash.index));
  }
  return placed.map(({ source, path }) => {
    let free = isFolderMarker(source) ? `${path}/` : path;
    for (let copy = 2; used.has(free.toLowerCase()); copy++) {
      free = isFolderMarker(source) ? `${path} (${copy})/` : path.replace(/(\.[^./]*)?$/, ` (${copy})$1`);
    }
    used.add(free.toLowerCase());
    return { name: new TextEncoder().encode(free), source, data: new Blob(), crc: 0 };
  });
}

/** @param {Member[]} members */
function assemble(members) {
  const [contents, directory] = [/** @type {BlobPart[]} */ ([]), /** @type {BlobPart[]} */ ([])];
  let offset = 0;
  for (const { name, source, data, crc } of members) {
    const [method, extraBytes, commentBytes, disk, isText] = [u16(0), u16(0), u16(0), u16(0), u16(0)];
    const format = [u16(ZIP_VERSION), u16(NAMES_ARE_UTF8), method];
    const sizes = [u32(data.size), u32(data.size), u16(name.length), extraBytes];
    const common = [...format, dosTime(source.modified), u32(crc), ...sizes].flat();
    const header = record(u32(SIGNATURES.member), common);
    contents.push(header, name, data);
    const mode = u32(MODES[isFolderMarker(source) ? "folder" : "file"] << 16);
    const maker = u16(MADE_ON_UNIX | ZIP_VERSION);
    directory.push(
      record(u32(SIGNATURES.directory), maker, common, commentBytes, disk, isText, mode, u32(offset)),
      name,
    );
    offset += header.length + name.length + data.size;
  }
  const index = new Blob(directory);
  const [disks, total, commentBytes] = [u32(0), u16(members.length), u16(0)];
  const end = record(u32(SIGNATURES.end), disks, total, total, u32(index.size), u32(offset), commentBytes);
  // A blob's URL has the dashboard's origin. With this type a browser saves it, and never renders what it holds.
  return new Blob([...contents, index, end], { type: "application/zip" });
}

/**
 * An archive of the entries, and of everything in those that are folders.
 * @param {Entry[]} entries @param {string} prefix what to leave off each key @param {Progress} progress
 */
export async function zipOf(entries, prefix, { signal, report }) {
  const sources = [];
  let listed = 0;
  for await (const source of objectsIn(entries, signal)) {
    sources.push(source);
    listed += source.size;
    if (listed > MAX_BYTES || sources.length > MAX_OBJECTS) throw new Error(TOO_MUCH);
    report(`Found ${plural(sources.length, "object")}.`);
  }
  if (sources.length === 0) throw new Error("there are no objects here to download");
  const members = withUniqueNames(sources, prefix);

  let read = 0;
  await inParallel(members, signal, async (member) => {
    const { bucket, key, version } = member.source;
    const reader = (await s3("GET", bucket, { key, versionId: version }, { signal })).body?.getReader();
    const pieces = [];
    for (let piece = await reader?.read(); piece?.value; piece = await reader?.read()) {
      read += piece.value.length;
      // An object may have been replaced by a larger one since it was listed.
      if (read > MAX_BYTES) throw new Error(TOO_MUCH);
      member.crc = crc32(piece.value, member.crc);
      pieces.push(piece.value);
      report(`Read ${bytes(read)} of ${bytes(listed)}.`);
    }
    member.data = new Blob(pieces);
  });
  return assemble(members);
}
