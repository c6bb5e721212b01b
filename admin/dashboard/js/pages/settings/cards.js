// What the cards of the settings page share.

import { reason } from "../../format.js";
import { ApiError, pages } from "../../store/api.js";
import { readSetting, requireUnchanged, writeSetting } from "../../store/settings.js";
import { badge, card, cardBody, notice } from "../../ui/content.js";
import { button, codeField } from "../../ui/controls.js";
import { dialog } from "../../ui/dialog.js";
import { fill, h } from "../../ui/dom.js";
import { failed, loading } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { readJson } from "./json.js";

/** @import { SettingName } from "../../store/shapes.js" */
/** @import { Json } from "../../store/settings.js" */

/**
 * Takes a dialog's outcome, and shows the card afresh if it changed something.
 * @typedef {(changed: boolean, options?: { quietly: boolean }) => void} Saved
 */

/** @typedef {{ state?: Child, actions?: Child, body?: Child }} CardContent `state` stands beside the title */

/**
 * A card that loads by itself, so that one setting which is denied or broken leaves the others in use.
 * @param {string} title @param {string} about @param {(saved: Saved) => Promise<CardContent>} build
 */
export function settingCard(title, about, build) {
  const element = h("div", { class: "setting", role: "group", "aria-label": title, tabindex: -1 });
  const show = (/** @type {CardContent} */ { state, actions, body }) =>
    fill(element, card({ title: h("span", { class: "row" }, title, state), about, actions }, body));
  /** @type {Saved} */
  const saved = (changed, options) => {
    if (!changed) return;
    if (!options?.quietly) toast("Saved.");
    // The buttons of the old card would edit what is no longer stored.
    if (element.contains(document.activeElement)) element.focus({ preventScroll: true });
    for (const stale of element.querySelectorAll("button")) stale.disabled = true;
    void load();
  };
  const load = () =>
    build(saved).then(show, (error) => {
      if (!(error instanceof ApiError && error.status === 403)) return show({ body: failed(error, load) });
      show({ state: badge("Denied"), body: cardBody(notice(`You may not see this. ${reason(error)}`, "plain")) });
    });
  show({ body: loading() });
  void load();
  return element;
}

/** A button in a card's head. @param {string} label @param {string} name for screen readers @param {() => unknown} action */
export const cardButton = (label, name, action) => button(label, action, { look: "small", name });

/** @param {unknown} value */
export const pretty = (value) => JSON.stringify(value, null, 2);

/**
 * Edits a whole setting as aws-cli's JSON.
 * @param {string} bucket
 * @param {{ name: SettingName, title: string, command: string, empty: Json, list?: string }} setting
 *   `command` is the one that takes the same JSON, `empty` is shown if the bucket has no such setting, and `list` is
 *   the key that holds its rules
 */
export async function editJson(bucket, { name, title, command, empty, list }) {
  const stored = await readSetting(bucket, name);
  return dialog(
    {
      title,
      about: `The same JSON as \`aws s3api ${command}\` takes. It replaces what is stored.`,
      action: "Save",
      submit: async ({ json = "" }) => {
        const { value } = readJson(json);
        await requireUnchanged(bucket, name, stored);
        // Amazon's console, and so most guides, give CORS rules as a bare list.
        await writeSetting(bucket, name, list && Array.isArray(value) ? { ...empty, [list]: value } : value);
      },
    },
    codeField("JSON", "json", pretty(stored && Object.keys(stored).length > 0 ? stored : empty)),
  );
}

/** Every item of one of the admin API's lists. @param {string} path */
export async function allItems(path) {
  let page = await pages(path)(undefined);
  const items = [...page.items];
  while (page.next !== null) {
    page = await pages(path)(page.next);
    items.push(...page.items);
  }
  return items;
}
