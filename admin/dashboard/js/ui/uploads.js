// The queue of uploads and its tray, which stay while the user moves between pages.

import { baseName, bytes, count, plural, reason } from "../format.js";
import { uploadFile } from "../store/transfer.js";
import { bar } from "./content.js";
import { iconButton } from "./controls.js";
import { h, patch, slot } from "./dom.js";
import { icon } from "./icons.js";

/**
 * @typedef {{ bucket: string, key: string, file: File, sent: number, control: AbortController, problem?: string,
 *   state: "sending" | "failed" | "waiting" | "done" }} Upload
 */

/** With two parts each, this leaves some of a browser's six connections for the pages. */
const FILES_AT_ONCE = 2;
const MAX_SHOWN = 40;
const REDRAW_MS = 100;

/** Fires `stored` after each file. */
export const uploadEvents = new EventTarget();

/** @type {Upload[]} */
let uploads = [];
let redrawing = false;

/** @param {Upload["state"][]} states */
const inState = (...states) => states.flatMap((state) => uploads.filter((upload) => upload.state === state));

/** @param {string} bucket @param {{ key: string, file: File }[]} files */
export function enqueue(bucket, files) {
  for (const file of files)
    uploads.push({ ...file, bucket, sent: 0, control: new AbortController(), state: "waiting" });
  advance();
}

/** Stops every upload and closes the tray. */
export function clearUploads() {
  for (const upload of uploads) upload.control.abort();
  uploads = [];
  redraw();
}

function advance() {
  for (const upload of inState("waiting").slice(0, FILES_AT_ONCE - inState("sending").length)) void run(upload);
  redraw();
}

/** @param {Upload} upload */
async function run(upload) {
  upload.state = "sending";
  const progress = (/** @type {number} */ sent) => {
    upload.sent = sent;
    redraw();
  };
  try {
    await uploadFile({ ...upload, signal: upload.control.signal, progress });
    upload.state = "done";
    uploadEvents.dispatchEvent(new Event("stored"));
  } catch (error) {
    Object.assign(upload, { state: "failed", problem: reason(error) });
  }
  advance();
}

/** @param {Upload} upload */
function cancel(upload) {
  upload.control.abort();
  uploads = uploads.filter((other) => other !== upload);
  advance();
}

/** @param {Upload} upload */
function retry(upload) {
  Object.assign(upload, { state: "waiting", sent: 0 });
  advance();
}

/** @param {Upload} upload */
function line(upload) {
  const { key, file, sent, state } = upload;
  const name = baseName(key);
  const amount = state === "sending" ? `${bytes(sent)} of ${bytes(file.size)}` : bytes(file.size);
  const title = h("div", { class: "spread" }, h("bdi", { title: key }, name), h("small", {}, amount));
  if (state === "done") {
    return h("li", {}, h("div", {}, title), h("span", { class: "toned joined", "data-tone": "good" }, icon("done")));
  }
  if (state === "failed") {
    const problem = h("small", { class: "toned", "data-tone": "bad" }, upload.problem);
    return h(
      "li",
      {},
      h("div", {}, title, problem),
      iconButton("upload", `Retry ${name}`, () => retry(upload)),
    );
  }
  const progress = bar(name, sent / Math.max(1, file.size));
  return h(
    "li",
    {},
    h("div", {}, title, progress),
    iconButton("close", `Cancel ${name}`, () => cancel(upload)),
  );
}

function tray() {
  const [active, failed, done] = [
    inState("sending", "waiting").length,
    inState("failed").length,
    inState("done").length,
  ];
  let title = `Uploaded ${plural(done, "file")}${failed > 0 ? `; ${count(failed)} failed` : ""}`;
  if (active > 0) title = `Uploading: ${plural(active, "file")} to go`;
  const close = iconButton("close", active > 0 ? "Cancel all uploads" : "Close uploads", clearUploads);
  return h(
    "section",
    { class: "card tray", "aria-label": "Uploads" },
    h("header", { class: "spread" }, h("h3", { role: "status" }, title), close),
    h("ul", {}, inState("sending", "failed", "waiting", "done").slice(0, MAX_SHOWN).map(line)),
  );
}

function redraw() {
  if (redrawing) return;
  redrawing = true;
  setTimeout(() => {
    redrawing = false;
    patch(slot("uploads"), uploads.length > 0 && tray());
  }, REDRAW_MS);
}

addEventListener("beforeunload", (event) => {
  if (inState("sending", "waiting").length > 0) event.preventDefault();
});
