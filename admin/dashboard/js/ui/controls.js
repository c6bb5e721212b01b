// Buttons and form fields.

import { h } from "./dom.js";
import { icon } from "./icons.js";
import { toastError } from "./toast.js";

/** @import { Attributes } from "./dom.js" */
/** @import { IconName } from "./icons.js" */

let fieldsMade = 0;

/** A click handler that reports its action's failure. @param {() => unknown} action */
const guarded = (action) => async () => {
  try {
    await action();
  } catch (error) {
    toastError(error);
  }
};

/**
 * @param {string} label @param {() => unknown} action
 * @param {{ look?: string, icon?: IconName, name?: string, disabled?: boolean }} options `name` is for screen readers
 */
export function button(label, action, { look = "", icon: picture, name, disabled } = {}) {
  const attributes = { type: "button", class: `button ${look}`, "aria-label": name, disabled };
  return h("button", { ...attributes, onclick: guarded(action) }, picture && icon(picture), label);
}

/** @param {IconName} picture @param {string} name @param {() => unknown} action */
export function iconButton(picture, name, action) {
  const attributes = { type: "button", class: "button bare", title: name, "aria-label": name };
  return h("button", { ...attributes, onclick: guarded(action) }, icon(picture));
}

/**
 * A control with its label above and a hint below.
 * @param {string} label @param {HTMLElement} control @param {Child} [hint]
 */
function labelled(label, control, hint) {
  control.id = `field-${++fieldsMade}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const below = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, below);
}

/** @param {string} label @param {Attributes} attributes @param {Child} [hint] */
export const textField = (label, attributes, hint) =>
  labelled(label, h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes }), hint);

/** @param {string} label @param {string} name @param {string} text */
export const codeField = (label, name, text) =>
  labelled(label, h("textarea", { name, rows: 16, spellcheck: "false", required: true }, text));

/**
 * @param {string} label
 * @param {string} name @param {string[][]} choices values and their labels @param {string} chosen
 */
export function choiceField(label, name, choices, chosen) {
  const options = choices.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
  return labelled(label, h("select", { name }, options));
}

/** @param {string} label @param {Attributes} attributes @param {string} [hint] */
export function checkField(label, attributes, hint) {
  const text = h("span", {}, h("strong", {}, label), hint && h("small", {}, hint));
  return h("label", { class: "check" }, h("input", { type: "checkbox", ...attributes }), text);
}

/** A value to take away, with a button that copies it. @param {string} label @param {string} value */
export function copyField(label, value) {
  const input = h("input", { class: "mono", readonly: true, value });
  input.onfocus = () => input.select();
  const field = labelled(label, input);
  const copy = button(
    "Copy",
    async () => {
      input.select();
      // Browsers offer the clipboard API only over HTTPS and on localhost.
      if (isSecureContext) await navigator.clipboard.writeText(value);
      else document.execCommand("copy");
      copy.replaceChildren(icon("done"), "Copied");
    },
    { icon: "copy", name: `Copy the ${label.toLowerCase()}` },
  );
  field.append(h("div", { class: "joined" }, input, copy));
  return field;
}
