// The page that asks for an access key.

import { signIn } from "../store/session.js";
import { brand, notice, prose } from "../ui/content.js";
import { textField } from "../ui/controls.js";
import { form } from "../ui/dialog.js";
import { h } from "../ui/dom.js";

const WHERE = "Unless you set one, the root key is in the file `credentials` of the directory given to `tomos serve`.";

/** @param {() => void} signedIn @param {string} [why] */
export function signInPage(signedIn, why) {
  document.title = "Sign in · Tomos";
  const content = [
    h("header", {}, h("h1", {}, "Sign in"), h("p", { class: "quiet" }, "Use an access key and its secret.")),
    why && notice(why, "accent"),
    textField("Access key", { name: "access", required: true, autofocus: true, autocomplete: "username" }),
    textField("Secret key", { name: "secret", required: true, type: "password", autocomplete: "current-password" }),
  ];
  const footer = h("div", { class: "stack" }, h("button", { type: "submit", class: "button primary" }, "Sign in"));
  const questions = form(content, footer, async ({ access = "", secret = "" }) => {
    await signIn(access.trim(), secret);
    signedIn();
  });
  questions.classList.add("card");
  return h("main", { class: "sign-in" }, h("div", {}, brand(), questions, h("p", {}, prose(WHERE))));
}
