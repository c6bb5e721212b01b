// A bucket's settings: protection, versioning, policy, lifecycle, CORS, and deleting it.

import { go } from "../links.js";
import { get, path, send } from "../store/api.js";
import { configure, s3 } from "../store/s3.js";
import { badge, card, cardBody, facts } from "../ui/content.js";
import { button, choiceField, codeField, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { deferred } from "../ui/states.js";
import { toast } from "../ui/toast.js";
import { bucketHead, setVersioning, usage, versioningBadge } from "./buckets.js";
import { CORS, LIFECYCLE, rulesCard, saved } from "./rules.js";

const CODECS = [
  ["mojette", "Mojette: rows and projections"],
  ["mojette-dispersed", "Mojette, dispersed: projections only"],
  ["rs", "Reed-Solomon"],
];

const VERSIONING = {
  off: "Overwriting or deleting an object is final. Once enabled, versioning can be suspended but not turned off.",
  enabled: "Overwritten and deleted objects are kept as old versions, until you or a lifecycle rule delete them.",
  suspended: "The old versions stay, and no new ones are kept.",
};

/** @param {string} bucket @param {Protection} protection */
function protectionCard(bucket, { codec, layout, inherited }) {
  const [data = 1, parity = 0] = layout.split("+").map(Number);
  // What is sent stops following the store, whose parity grows with its servers, so only a change is sent.
  // With none, the layout is, which brings stored objects to it.
  const submit = (/** @type {Record<string, string>} */ values) => {
    const [newCodec, chosen] = [values.codec !== codec, `${values.k}+${values.m}`];
    return send("PUT", path`buckets/${bucket}/protection`, {
      codec: newCodec ? values.codec : undefined,
      layout: chosen !== layout || !newCodec ? chosen : undefined,
    });
  };
  const change = () =>
    dialog(
      {
        title: "Change protection",
        about: "New objects get it at once, and stored ones in the background.",
        action: "Apply",
        submit,
      },
      choiceField("Codec", "codec", CODECS, codec),
      textField(
        "Data shards",
        { name: "k", type: "number", min: 1, max: 16, required: true, value: data },
        "More of them waste less space, and need more servers.",
      ),
      textField(
        "Parity shards",
        { name: "m", type: "number", min: 0, max: 8, required: true, value: parity },
        "This many servers may fail with nothing lost.",
      ),
    ).then(saved);
  return card(
    {
      title: "Protection",
      about: inherited ? "The store’s default." : "Set for this bucket.",
      actions: button("Change", change, { look: "small", name: "Change protection" }),
    },
    cardBody(
      facts([
        ["Layout", `${layout} ${codec}`],
        ["Servers that may fail", parity],
        ["Space for each byte", `about ${((data + parity) / data).toFixed(2)} bytes`],
      ]),
    ),
  );
}

/** @param {Bucket} bucket */
function versioningCard(bucket) {
  const enabled = bucket.versioning === "enabled";
  const action = enabled ? "Suspend" : "Enable";
  const toggle = () =>
    dialog({
      title: `${action} versioning?`,
      about: VERSIONING[enabled ? "suspended" : "enabled"],
      action,
      submit: () => setVersioning(bucket.name, enabled ? "Suspended" : "Enabled"),
    }).then(saved);
  return card(
    {
      title: h("span", { class: "row" }, "Versioning", versioningBadge(bucket)),
      actions: button(action, toggle, { look: "small", name: `${action} versioning` }),
    },
    cardBody(h("p", { class: "quiet" }, VERSIONING[bucket.versioning])),
  );
}

/** @param {string} bucket @param {string | null} policy */
function policyCard(bucket, policy) {
  const statement = {
    Effect: "Allow",
    Principal: { AWS: "arn:aws:iam:::user/NAME" },
    Action: ["s3:GetObject"],
    Resource: `arn:aws:s3:::${bucket}/*`,
  };
  const text = JSON.stringify(policy ? JSON.parse(policy) : { Version: "2012-10-17", Statement: [statement] }, null, 2);
  const edit = () =>
    dialog(
      {
        title: "Bucket policy",
        about: 'In the policy language of S3. The principal `"*"` is everyone, signed in or not.',
        action: "Save policy",
        submit: (values) => configure(bucket, "policy", values.policy ?? ""),
      },
      codeField("Policy, as JSON", "policy", text),
    ).then(saved);
  const remove = () =>
    confirmed("Remove the policy?", "Whatever it allows or denies ends at once.", "Remove", () =>
      s3("DELETE", bucket, { policy: "" }),
    ).then(saved);
  if (!policy) {
    const title = h("span", { class: "row" }, "Policy", badge("None"));
    return card({
      title,
      about: "A policy lets other users, or the public, into this bucket.",
      actions: button("Add policy", edit, { look: "small" }),
    });
  }
  const buttons = [
    button("Remove", remove, { look: "small", name: "Remove policy" }),
    button("Edit", edit, { look: "small", name: "Edit policy" }),
  ];
  return card(
    { title: "Policy", about: "Who may do what, besides the owner.", actions: buttons },
    cardBody(h("pre", { tabindex: 0 }, text)),
  );
}

/** @param {Bucket} bucket */
function deletionCard({ name, objects }) {
  const remove = async () => {
    if (
      !(await confirmed(`Delete ${name}?`, "Its settings go with it, and anyone may take its name.", "Delete", () =>
        s3("DELETE", name),
      ))
    )
      return;
    toast(`Deleted ${name}.`);
    go("#/buckets");
  };
  return card({
    title: "Delete this bucket",
    about:
      objects > 0
        ? "Only an empty bucket can be deleted. Delete its objects first, with their old versions."
        : "It is empty, so no object is lost.",
    actions: button("Delete bucket", remove, { look: "small danger", disabled: objects > 0 }),
  });
}

/** @param {Route} route */
export function settingsPage({ bucket }) {
  const rules = async () => {
    /** @type {BucketRules} */
    const { policy, lifecycle, cors } = await get(path`buckets/${bucket}/rules`);
    return [policyCard(bucket, policy), rulesCard(bucket, LIFECYCLE, lifecycle), rulesCard(bucket, CORS, cors)];
  };
  return deferred(async () => {
    const [summary, protection] = await Promise.all([
      get(path`buckets/${bucket}`),
      get(path`buckets/${bucket}/protection`),
    ]);
    return [
      bucketHead(bucket, usage(summary), "Settings"),
      h("div", { class: "columns" }, protectionCard(bucket, protection), versioningCard(summary)),
      deferred(rules),
      deletionCard(summary),
    ];
  });
}
