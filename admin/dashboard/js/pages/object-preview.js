// A look at an object's content, which must never run on the dashboard's origin.
//
// An object's name and type are its writer's words, so they only choose among ways that are safe for any bytes:
// - Pictures, video and sound load from the relay. In a tab of its own, that address is a sandboxed download.
// - SVG is decoded as an image, where scripts and outside references are off, and only its pixels join the page.
// - Text, which includes HTML, becomes a text node.
// There is no frame, and no `blob:` URL: one would have this origin, and none of the relay's headers.

import { bytes } from "../format.js";
import { downloadUrl, s3 } from "../store/s3.js";
import { card, cardBody, quiet } from "../ui/content.js";
import { h } from "../ui/dom.js";
import { deferred } from "../ui/states.js";

const MAX_TEXT_BYTES = 256 * 1024;
const MAX_SVG_BYTES = 2 * 1024 * 1024;
const MAX_IMAGE_BYTES = 32 * 1024 * 1024;
/** The longer side of the canvas that an SVG is drawn on. */
const SVG_PIXELS = 1200;

/** Many clients store everything under one default type, so the name counts too. The first match wins. */
const KINDS = [
  { type: /^image\/svg/, name: /\.svg$/i, show: svgPreview },
  { type: /^image\//, name: /\.(avif|bmp|gif|ico|jpe?g|png|webp)$/i, show: imagePreview },
  { type: /^video\//, name: /\.(m4v|mkv|mov|mp4|ogv|webm)$/i, show: player("video") },
  { type: /^audio\//, name: /\.(aac|flac|m4a|mp3|oga|ogg|opus|wav)$/i, show: player("audio") },
];

const unreadable = () => quiet("This browser cannot show this object. Download it to open it.");

/** @param {number} limit */
const tooLarge = (limit) => quiet(`Pictures of this kind are shown up to ${bytes(limit)}. Download it to open it.`);

/** @param {Target} target @param {number} limit */
async function firstBytes({ bucket, key, version }, limit) {
  const response = await s3("GET", bucket, { key, versionId: version }, { headers: { range: `bytes=0-${limit - 1}` } });
  return new Uint8Array(await response.arrayBuffer());
}

/** @param {HTMLElement} element */
function orUnreadable(element) {
  element.onerror = () => element.replaceWith(unreadable());
  return element;
}

/** @param {Entry} entry */
function imagePreview(entry) {
  if (entry.size > MAX_IMAGE_BYTES) return tooLarge(MAX_IMAGE_BYTES);
  return orUnreadable(h("img", { src: downloadUrl(entry), alt: "Preview" }));
}

/** A player reads ranges as it goes, so it needs no limit. @param {"video" | "audio"} tag */
function player(tag) {
  return (/** @type {Entry} */ entry) =>
    orUnreadable(h(tag, { src: downloadUrl(entry), controls: true, preload: "metadata" }));
}

/** @param {Entry} entry */
async function svgPreview(entry) {
  if (entry.size > MAX_SVG_BYTES) return tooLarge(MAX_SVG_BYTES);
  const data = await firstBytes(entry, MAX_SVG_BYTES);
  const image = new Image();
  image.src = `data:image/svg+xml;base64,${btoa(Array.from(data, (byte) => String.fromCharCode(byte)).join(""))}`;
  try {
    await image.decode();
  } catch {
    return unreadable();
  }
  const [wide, high] = [image.naturalWidth || SVG_PIXELS, image.naturalHeight || SVG_PIXELS];
  const scale = SVG_PIXELS / Math.max(wide, high);
  const [width, height] = [Math.ceil(wide * scale), Math.ceil(high * scale)];
  const canvas = h("canvas", { width, height, role: "img", "aria-label": "Preview" });
  canvas.getContext("2d")?.drawImage(image, 0, 0, width, height);
  return canvas;
}

/** Anything else is shown if it begins as UTF-8 text. @param {Entry} entry */
async function textPreview(entry) {
  const isCut = entry.size > MAX_TEXT_BYTES;
  const data = await firstBytes(entry, MAX_TEXT_BYTES);
  const binary = quiet("There is no preview for this kind of object. Download it to open it.");
  if (data.includes(0)) return binary;
  try {
    // As a stream, the last character may be incomplete.
    const text = new TextDecoder("utf-8", { fatal: true }).decode(data, { stream: isCut });
    return [
      h("pre", { tabindex: 0 }, text),
      isCut && h("small", {}, `The first ${bytes(MAX_TEXT_BYTES)} of ${bytes(entry.size)}.`),
    ];
  } catch {
    return binary;
  }
}

/** @param {Entry} entry */
async function preview(entry) {
  if (entry.size === 0) return quiet("This object is empty.");
  const { headers } = await s3("HEAD", entry.bucket, { key: entry.key, versionId: entry.version });
  const stated = headers.get("x-tomos-content-type") ?? "";
  const kind = KINDS.find(({ type, name }) => type.test(stated) || name.test(entry.key));
  return (kind?.show ?? textPreview)(entry);
}

/** @param {Entry} entry */
export const previewCard = (entry) =>
  deferred(async () => card({ title: "Preview", look: "preview" }, cardBody(await preview(entry))));
