// Who may use a bucket besides its owner: its grants and its policy.

import { path, send } from "../../store/api.js";
import { isPublic, readPolicy, removeSetting, requireUnchanged, writePolicy } from "../../store/settings.js";
import { actions, badge, cardBody, named, notice, table } from "../../ui/content.js";
import { choiceField, codeField, iconButton, textField } from "../../ui/controls.js";
import { confirmed, dialog } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { publicBadge } from "../buckets.js";
import { allItems, cardButton, pretty, settingCard } from "./cards.js";
import { readJson } from "./json.js";

/** @typedef {{ user: string, access: "read" | "write" }} Grant */

const ACCESS = { read: "Read", write: "Read and write" };

/** @param {string} bucket */
const addGrant = (bucket) =>
  dialog(
    {
      title: "Grant this bucket",
      about:
        "It replaces any earlier grant to that user. A grant never allows changing settings or destroying a version.",
      action: "Grant",
      submit: ({ user = "", access }) => send("PUT", path`buckets/${bucket}/grants/${user}`, { access }),
    },
    textField("User", { name: "user", required: true }),
    choiceField("Access", "access", Object.entries(ACCESS), "read"),
  );

/** @param {string} bucket */
export const grantsCard = (bucket) =>
  settingCard("Grants", "The simple way to let another user read or write this bucket.", async (saved) => {
    /** @type {Grant[]} */
    const grants = await allItems(path`buckets/${bucket}/grants`);
    const revoke = (/** @type {string} */ user) =>
      confirmed(`Revoke the grant to ${user}?`, "Policies and ACLs stay as they are.", "Revoke", () =>
        send("DELETE", path`buckets/${bucket}/grants/${user}`),
      ).then(saved);
    return {
      state: grants.length === 0 && badge("None"),
      actions: cardButton("Add grant", "Add grant", () => addGrant(bucket).then(saved)),
      body:
        grants.length > 0 &&
        table(grants, [
          { title: "User", cell: ({ user }) => named("user", user) },
          { title: "Access", cell: ({ access }) => ACCESS[access] },
          actions(({ user }) => iconButton("trash", `Revoke the grant to ${user}`, () => revoke(user))),
        ]),
    };
  });

/** A policy that lets one principal get objects. @param {string} bucket @param {unknown} Principal */
const readingPolicy = (bucket, Principal) => ({
  Version: "2012-10-17",
  Statement: [{ Effect: "Allow", Principal, Action: ["s3:GetObject"], Resource: `arn:aws:s3:::${bucket}/*` }],
});

/** `aws s3api get-bucket-policy` prints a policy as a string, under the key `Policy`. @param {string} typed */
function policyText(typed) {
  const { value, text } = readJson(typed);
  return typeof value?.Policy === "string" && Object.keys(value).length === 1 ? value.Policy : text;
}

/** @param {string} bucket */
export const policyCard = (bucket) =>
  settingCard("Policy", "Lets other users or the public in, or keeps them out.", async (saved) => {
    // A key may be allowed to read the policy and not its status.
    const [policy, open] = await Promise.all([readPolicy(bucket), isPublic(bucket).catch(() => false)]);
    const replace = async (/** @type {string | null} */ text) => {
      await requireUnchanged(bucket, "policy", policy);
      await (text === null ? removeSetting(bucket, "policy") : writePolicy(bucket, text));
    };
    const edit = () =>
      dialog(
        {
          title: "Bucket policy",
          about: 'In the policy language of S3. The principal `"*"` is everyone, signed in or not.',
          action: "Save policy",
          submit: (values) => replace(policyText(values.policy ?? "")),
        },
        codeField(
          "Policy, as JSON",
          "policy",
          pretty(policy ?? readingPolicy(bucket, { AWS: "arn:aws:iam:::user/NAME" })),
        ),
      ).then(saved);
    const publish = () =>
      confirmed(
        `Make ${bucket} public?`,
        "Anyone who can reach the store can then get any object whose name they know, with no key.",
        "Make public",
        () => replace(pretty(readingPolicy(bucket, "*"))),
      ).then(saved);
    const remove = () =>
      confirmed("Remove the policy?", "Whatever it allows or denies ends at once.", "Remove", () => replace(null)).then(
        saved,
      );

    if (policy) {
      return {
        state: open && publicBadge(),
        actions: [cardButton("Remove", "Remove policy", remove), cardButton("Edit", "Edit policy", edit)],
        body: cardBody(h("pre", { tabindex: 0 }, pretty(policy))),
      };
    }
    const byAcl = `The bucket’s ACL makes it public. To end that, run \`aws s3api put-bucket-acl --bucket ${bucket} --acl private\`.`;
    return {
      state: badge("None"),
      actions: [cardButton("Make public", "Make public", publish), cardButton("Add policy", "Add policy", edit)],
      body: open && cardBody(notice(byAcl, "warn")),
    };
  });
