// Forms that report their own failures, and the modal dialogs that hold them.

import { reason } from "../format.js";
import { notice, prose } from "./content.js";
import { button } from "./controls.js";
import { fill, h } from "./dom.js";

/** @typedef {(values: Record<string, string>) => Promise<unknown>} Submit */

/**
 * A form whose last part is the row with its submit button.
 * @param {Child} content @param {HTMLElement} footer @param {Submit} submit
 */
export function form(content, footer, submit) {
  const problem = h("div");
  const element = h("form", { class: "stack", method: "post" }, content, problem, footer);
  element.onsubmit = async (event) => {
    event.preventDefault();
    const trigger = footer.querySelector("[type=submit]");
    if (trigger?.hasAttribute("aria-busy")) return;
    trigger?.setAttribute("aria-busy", "true");
    fill(problem);
    try {
      await submit(Object.fromEntries([...new FormData(element)].map(([name, value]) => [name, String(value)])));
    } catch (error) {
      fill(problem, notice(reason(error), "bad"));
    } finally {
      trigger?.removeAttribute("aria-busy");
    }
  };
  return element;
}

/**
 * Shows a dialog until its action succeeds or the user leaves it, and tells which. Without `submit` it only informs.
 * @param {{ title: string, about?: string, action: string, danger?: boolean, submit?: Submit }} purpose
 * @param {Child[]} fields
 * @returns {Promise<boolean>}
 */
export function dialog({ title, about, action, danger, submit }, ...fields) {
  const element = h("dialog", { "aria-label": title });
  const header = h("header", {}, h("h2", {}, title), about && h("p", { class: "quiet" }, prose(about)));
  const proceed = h("button", { type: "submit", class: `button ${danger ? "danger" : "primary"}` }, action);
  const footer = h("footer", {}, submit && button("Cancel", () => element.close()), proceed);
  // A request that has been sent is not undone by closing its dialog, so the answer waits for it.
  let succeeded = Promise.resolve(false);
  element.append(
    form([header, fields], footer, async (values) => {
      const request = Promise.resolve(submit?.(values));
      succeeded = request.then(
        () => true,
        () => false,
      );
      await request;
      element.close();
    }),
  );
  document.body.append(element);
  element.showModal();
  return new Promise((resolve) => {
    element.onclose = () => {
      element.remove();
      resolve(succeeded);
    };
  });
}

/**
 * Asks before something that cannot be undone.
 * @param {string} title @param {string} about @param {string} action @param {Submit} submit
 */
export const confirmed = (title, about, action, submit) => dialog({ title, about, action, danger: true, submit });
