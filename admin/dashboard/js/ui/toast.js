// Short messages in the corner. Good news leaves by itself; bad news waits to be read.

import { reason } from "../format.js";
import { h, slot } from "./dom.js";
import { icon } from "./icons.js";

const GOOD_NEWS_MS = 4000;
const MAX_TOASTS = 3;

/** @param {string} message @param {"good" | "bad"} tone */
export function toast(message, tone = "good") {
  function dismiss() {
    element.remove();
  }
  const element = h(
    "div",
    { class: "card toast", "data-tone": tone },
    icon(tone === "good" ? "done" : "error"),
    h("p", {}, message),
    h("button", { class: "button bare", "aria-label": "Dismiss", onclick: dismiss }, icon("close")),
  );
  const shelf = slot("toasts");
  shelf.append(element);
  if (shelf.childElementCount > MAX_TOASTS) shelf.firstElementChild?.remove();
  if (tone === "good") setTimeout(dismiss, GOOD_NEWS_MS);
}

/** @param {unknown} error */
export const toastError = (error) => toast(reason(error), "bad");
