// Users, their access keys, and the named keys for server-side encryption.

import { pages, path, send } from "../store/api.js";
import { actions, badge, card, named, pageHead, quiet, table } from "../ui/content.js";
import { button, checkField, iconButton, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { pagedList } from "../ui/states.js";
import { createKey, following, keyTable } from "./keys.js";

/** @import { Follow } from "./keys.js" */

const ROOT = "root";

function addUser() {
  return dialog(
    {
      title: "Add a user",
      about: "A user owns buckets, and acts through access keys.",
      action: "Add user",
      submit: ({ name, email, admin }) => send("POST", "users", { name, email: email || null, admin: Boolean(admin) }),
    },
    textField("Name", { name: "name", required: true }, "Policies and ACLs know the user by this name."),
    textField("Email", { name: "email", type: "email", placeholder: "Optional" }),
    checkField("Administrator", { name: "admin" }, "Keys with no limits may see and change the whole store."),
  );
}

/** @param {User[]} users @param {Follow} follow */
function userTable(users, follow) {
  const remove = (/** @type {string} */ name) =>
    confirmed(`Remove ${name}?`, "The user’s keys stop working at once.", "Remove", () =>
      send("DELETE", path`users/${name}`),
    );
  const buttons = (/** @type {User} */ { name }) => [
    name !== ROOT && iconButton("trash", `Remove ${name}`, () => follow(remove(name), `Removed ${name}.`)),
    button("Create key", () => follow(createKey(name)), { look: "small", name: `Create a key for ${name}` }),
  ];
  return table(users, [
    {
      title: "Name",
      cell: ({ name, admin }) => h("div", { class: "row" }, named("user", name), admin && badge("Admin", "accent")),
    },
    { title: "Email", look: "optional", cell: ({ email }) => quiet(email ?? "–") },
    actions(buttons),
  ]);
}

function createKmsKey() {
  return dialog(
    {
      title: "Create an encryption key",
      about: "It is sealed under the server’s `TOMOS_MASTER_KEY`.",
      action: "Create key",
      submit: ({ name }) => send("POST", "kms-keys", { name }),
    },
    textField("Name", { name: "name", required: true }, "S3 requests give this as their KMS key id."),
  );
}

export function accessPage() {
  const follow = following(() => Promise.all([users.reload(), keys.reload(), kmsKeys.reload()]));
  const users = pagedList(pages("users"), (items) => userTable(items, follow));
  const keys = pagedList(pages("keys"), (items) => keyTable(items, follow));
  const kmsKeys = pagedList(
    pages("kms-keys"),
    (items) => items.length > 0 && table(items, [{ title: "Name", cell: ({ name }) => named("safe", name) }]),
  );
  const newKmsKey = button("Create", () => follow(createKmsKey(), "The key was created."), {
    look: "small",
    name: "Create an encryption key",
  });
  return [
    pageHead(
      { title: "Access", below: "Who may use the store, and with which keys." },
      button("Add user", () => follow(addUser(), "The user was added."), { look: "primary", icon: "plus" }),
    ),
    card({ title: "Users" }, users.element),
    card(
      { title: "Access keys", about: "The root key belongs to the server’s configuration, and is not listed." },
      keys.element,
    ),
    card({ title: "Encryption keys", about: "Named keys for SSE-KMS.", actions: newKmsKey }, kmsKeys.element),
  ];
}
