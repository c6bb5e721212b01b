// Users, their access keys, and the named keys for server-side encryption.

import { moment, words } from "../format.js";
import { pages, path, send } from "../store/api.js";
import { session } from "../store/session.js";
import { actions, badge, card, lines, named, notice, pageHead, quiet, table } from "../ui/content.js";
import { button, checkField, copyField, iconButton, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { blank, pagedList } from "../ui/states.js";
import { toast } from "../ui/toast.js";

const ROOT = "root";

/** @typedef {(change: Promise<boolean>, news?: string) => Promise<void>} Follow */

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
    checkField("Administrator", { name: "admin" }, "Keys with no limits may use this dashboard and the admin API."),
  );
}

/** @param {string} user */
async function createKey(user) {
  let key = { access_key: "", secret_key: "" };
  const created = await dialog(
    {
      title: `Create a key for ${user}`,
      action: "Create key",
      submit: async ({ buckets = "", readOnly }) => {
        key = await send("POST", "keys", { user, buckets: words(buckets), read_only: Boolean(readOnly) });
      },
    },
    textField(
      "Limit to buckets",
      { name: "buckets", placeholder: "No limit" },
      "Names, separated by commas. A key never reaches more than its user does.",
    ),
    checkField("Read only", { name: "readOnly" }, "The key can list and download, and change nothing."),
  );
  if (!created) return false;
  await dialog(
    { title: "The key is ready", action: "Done" },
    notice("Copy the secret now. It is not shown again.", "warn"),
    copyField("Access key", key.access_key),
    copyField("Secret key", key.secret_key),
    copyField("S3 address", session?.s3_url ?? ""),
  );
  return true;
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

/** @param {AccessKey[]} keys @param {Follow} follow */
function keyTable(keys, follow) {
  if (keys.length === 0) {
    return blank({
      icon: "key",
      title: "No keys yet",
      text: "Give each application its own, so that it can be revoked alone.",
    });
  }
  const revoke = (/** @type {AccessKey} */ { access_key }) => {
    const about =
      access_key === session?.access_key
        ? "You signed in with it, and will be signed out."
        : "Whatever uses it stops working at once.";
    return confirmed(`Revoke ${access_key}?`, about, "Revoke", () => send("DELETE", path`keys/${access_key}`));
  };
  const reach = (/** @type {AccessKey} */ { read_only, buckets, monitor }) =>
    monitor
      ? "Status and metrics only"
      : (read_only ? "Read only" : "Read and write") + (buckets.length > 0 ? `, in ${buckets.join(", ")}` : "");
  const title = (/** @type {AccessKey} */ key) =>
    lines(
      h("code", {}, key.access_key),
      h("small", { class: "narrow-only" }, `${key.user}: ${reach(key).toLowerCase()}`),
    );
  return table(keys, [
    { title: "Access key", cell: title },
    { title: "User", look: "optional", cell: ({ user }) => user },
    { title: "Access", look: "optional", cell: reach },
    { title: "Created", look: "number optional", cell: ({ created }) => quiet(moment(created)) },
    actions((key) =>
      iconButton("trash", `Revoke ${key.access_key}`, () => follow(revoke(key), "The key was revoked.")),
    ),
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
  /** @type {Follow} */
  const follow = async (change, news) => {
    if (!(await change)) return;
    if (news) toast(news);
    await Promise.all([users.reload(), keys.reload(), kmsKeys.reload()]);
  };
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
