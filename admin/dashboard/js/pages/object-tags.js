// An object's tags, and the dialogs that change them.

import { readTags, writeTags } from "../store/s3.js";
import { actions, card, cardBody, lines, quiet, table } from "../ui/content.js";
import { button, iconButton, textField } from "../ui/controls.js";
import { dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { pagedList } from "../ui/states.js";

/** @param {Target} target */
export function tagCard(target) {
  /**
   * S3 replaces all tags at once, so each change starts from a fresh read.
   * @param {(tags: Map<string, string>) => void} edit
   */
  const change = async (edit) => {
    const tags = new Map(await readTags(target));
    edit(tags);
    await writeTags(target, [...tags]);
    await shown.reload();
  };

  /** @param {[string, string]} [old] */
  const ask = (old) => {
    const submit = (/** @type {Record<string, string>} */ { name = "", value = "" }) =>
      change((tags) => {
        if (old) tags.delete(old[0]);
        if (tags.has(name)) throw new Error(`the object already has the tag ${name}`);
        tags.set(name, value);
      });
    return dialog(
      { title: old ? "Change tag" : "Add tag", action: "Save tag", submit },
      textField("Name", { name: "name", required: true, value: old?.[0] }),
      textField("Value", { name: "value", value: old?.[1] }),
    );
  };

  const buttons = (/** @type {[string, string]} */ tag) => [
    iconButton("pencil", `Change tag ${tag[0]}`, () => ask(tag)),
    iconButton("trash", `Remove tag ${tag[0]}`, () => change((tags) => tags.delete(tag[0]))),
  ];
  const cell = (/** @type {[string, string]} */ [name, value]) => lines(h("bdi", {}, name), h("small", {}, value));
  const shown = pagedList(
    async () => ({ items: await readTags(target), next: null }),
    (tags) =>
      tags.length === 0
        ? cardBody(quiet("This object has no tags."))
        : table(tags, [{ title: "Name and value", cell }, actions(buttons)]),
  );
  return card({ title: "Tags", actions: button("Add tag", () => ask(), { look: "small" }) }, shown.element);
}
