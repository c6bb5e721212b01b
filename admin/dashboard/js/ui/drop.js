// Taking files and whole folders that are chosen, or dropped on the page.

import { h } from "./dom.js";

/** @typedef {{ path: string, file: File }} Picked */

/** @param {FileSystemEntry} entry @returns {Promise<Picked[]>} */
async function walk(entry) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) =>
      /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject),
    );
    return [{ path: entry.fullPath.slice(1), file }];
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  const found = [];
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return found.flat();
    for (const child of batch) found.push(await walk(child));
  }
}

/** @param {DataTransfer} dropped */
async function contents(dropped) {
  // The items are only valid until the event's handler first waits.
  const walks = [...dropped.items].map((item) => {
    const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
    return entry ? walk(entry) : Promise.resolve(file ? [{ path: file.name, file }] : []);
  });
  return (await Promise.all(walks)).flat();
}

/**
 * Accepts a drop anywhere in the window, where a near miss would otherwise open the file, and lights up `zone`.
 * @param {HTMLElement} zone @param {AbortSignal} signal @param {(files: Promise<Picked[]>) => void} receive
 */
export function acceptDrops(zone, signal, receive) {
  /** @param {DragEvent} event */
  const handle = (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    const inside = event.type === "dragover" || (event.type === "dragleave" && event.relatedTarget !== null);
    zone.classList.toggle("dropping", inside);
    if (event.type === "drop") receive(contents(event.dataTransfer));
  };
  for (const type of /** @type {const} */ (["dragover", "dragleave", "drop"]))
    addEventListener(type, handle, { signal });
}

/**
 * A hidden input whose `click()` lets the user choose files, or a folder.
 * @param {"files" | "folder"} what @param {(files: Picked[]) => void} receive
 */
export function picker(what, receive) {
  const input = h("input", { type: "file", multiple: true, webkitdirectory: what === "folder", hidden: true });
  input.onchange = () => {
    const files = [...(input.files ?? [])].map((file) => ({ path: file.webkitRelativePath || file.name, file }));
    input.value = "";
    receive(files);
  };
  return input;
}
