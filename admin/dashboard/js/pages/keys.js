// Access keys: the page on which a user manages their own, and the parts that the administrator's page shares.

import { moment, words } from "../format.js";
import { pages, path, send } from "../store/api.js";
import { isAdministrator, session } from "../store/session.js";
import { actions, badge, card, cardBody, facts, lines, notice, pageHead, quiet, table } from "../ui/content.js";
import { button, checkField, copyField, iconButton, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { emptyState, pagedList } from "../ui/states.js";
import { toast } from "../ui/toast.js";

/** @typedef {(change: Promise<boolean>, news?: string) => Promise<void>} Follow */

/**
 * Gives a function that waits for a dialog and, if that changed something, tells the news and reloads.
 * @param {() => Promise<unknown>} reload @returns {Follow}
 */
export const following = (reload) => async (change, news) => {
  if (!(await change)) return;
  if (news) toast(news);
  await reload();
};

/** @param {{ read_only: boolean, buckets: string[], monitor?: boolean }} key */
const reach = ({ read_only, buckets, monitor }) =>
  monitor
    ? "Status and metrics only"
    : (read_only ? "Read only" : "Read and write") + (buckets.length > 0 ? `, in ${buckets.join(", ")}` : "");

/** @param {string} user */
export async function createKey(user) {
  /** @type {{ access_key: string, secret_key: string, warning?: string }} */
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
    key.warning && notice(key.warning, "accent"),
    copyField("Access key", key.access_key),
    copyField("Secret key", key.secret_key),
    copyField("S3 address", session?.s3_url ?? ""),
  );
  return true;
}

/** @param {AccessKey[]} keys @param {Follow} follow */
export function keyTable(keys, follow) {
  if (keys.length === 0) {
    return emptyState({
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
  const title = (/** @type {AccessKey} */ key) =>
    lines(
      h(
        "div",
        { class: "row" },
        h("code", {}, key.access_key),
        key.access_key === session?.access_key && badge("Signed in", "accent"),
      ),
      h("small", { class: "narrow-only" }, isAdministrator() ? `${key.user}: ${reach(key).toLowerCase()}` : reach(key)),
    );
  const owner = { title: "User", look: "optional", cell: (/** @type {AccessKey} */ { user }) => user };
  return table(keys, [
    { title: "Access key", cell: title },
    ...(isAdministrator() ? [owner] : []),
    { title: "Access", look: "optional", cell: reach },
    { title: "Created", look: "number optional", cell: ({ created }) => quiet(moment(created)) },
    actions((key) =>
      iconButton("trash", `Revoke ${key.access_key}`, () => follow(revoke(key), "The key was revoked.")),
    ),
  ]);
}

/** @param {Session} session */
export function keysPage(session) {
  const head = { title: "Access keys", below: `The keys with which applications act as ${session.user}.` };
  const connection = card(
    { title: "Connecting", about: "An S3 client needs this address, an access key and its secret." },
    cardBody(copyField("S3 address", session.s3_url)),
  );
  if (!session.manages_keys) {
    const limits = facts([
      ["Access key", h("code", {}, session.access_key)],
      ["Access", reach(session)],
    ]);
    const why = notice(
      "This key is limited, so it cannot see, create or revoke keys. Sign in with one that has no limits.",
      "accent",
    );
    return [pageHead(head), card({ title: "The key you signed in with" }, cardBody(limits, why)), connection];
  }
  const follow = following(() => keys.reload());
  const keys = pagedList(pages("keys"), (items) => keyTable(items, follow));
  return [
    pageHead(
      head,
      button("Create key", () => follow(createKey(session.user)), { look: "primary", icon: "plus" }),
    ),
    card(
      {
        title: "Your keys",
        about: "A key with no limits can also create and revoke keys. Give applications limited ones.",
      },
      keys.element,
    ),
    connection,
  ];
}
