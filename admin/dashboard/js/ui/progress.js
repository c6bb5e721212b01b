// A dialog whose action takes a while: it says how far the work is, and leaving it stops the work.

import { dialog } from "./dialog.js";
import { h } from "./dom.js";

/** @import { Progress } from "../store/batch.js" */

/**
 * Tells whether the work was finished, once none of it is running.
 * @param {{ title: string, about?: string, action: string, danger?: boolean }} purpose
 * @param {(values: Record<string, string>, progress: Progress) => Promise<unknown>} work @param {Child[]} fields
 */
export function progressDialog(purpose, work, ...fields) {
  const left = new AbortController();
  const status = h("p", { class: "quiet" });
  const report = (/** @type {string} */ text) => {
    status.textContent = text;
  };
  const submit = (/** @type {Record<string, string>} */ values) =>
    work(values, { signal: left.signal, report }).finally(() => report(""));
  const finished = dialog({ ...purpose, submit }, ...fields, status);
  status.closest("dialog")?.addEventListener("close", () => left.abort());
  return finished;
}
