// A bucket's protection, versioning and quota, and deleting it.

import { bytes } from "../../format.js";
import { go } from "../../links.js";
import { get, path, send } from "../../store/api.js";
import { s3 } from "../../store/s3.js";
import { setVersioning } from "../../store/settings.js";
import { badge, bar, card, cardBody, facts } from "../../ui/content.js";
import { button, choiceField, textField } from "../../ui/controls.js";
import { confirmed, dialog } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { toast } from "../../ui/toast.js";
import { versioningBadge } from "../buckets.js";
import { cardButton, settingCard } from "./cards.js";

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

/** Largest first. */
const QUOTA_UNITS = Object.entries({ TiB: 2 ** 40, GiB: 2 ** 30, MiB: 2 ** 20, bytes: 1 });

/** @param {string} layout */
function shardsOf(layout) {
  const [data = 1, parity = 0] = layout.split("+").map(Number);
  return { data, parity };
}

/** @param {string} bucket @param {Protection} protection */
function changeProtection(bucket, { codec, layout }) {
  const { data, parity } = shardsOf(layout);
  // What is sent stops following the store, whose parity grows with its servers, so only a change is sent.
  // With none, the layout is, which brings stored objects to it.
  const submit = (/** @type {Record<string, string>} */ values) => {
    const [newCodec, chosen] = [values.codec !== codec, `${values.k}+${values.m}`];
    return send("PUT", path`buckets/${bucket}/protection`, {
      codec: newCodec ? values.codec : undefined,
      layout: chosen !== layout || !newCodec ? chosen : undefined,
    });
  };
  return dialog(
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
  );
}

/** @param {string} bucket */
export const protectionCard = (bucket) =>
  settingCard("Protection", "How objects are split over the servers.", async (saved) => {
    /** @type {Protection} */
    const protection = await get(path`buckets/${bucket}/protection`);
    const { data, parity } = shardsOf(protection.layout);
    return {
      actions: cardButton("Change", "Change protection", () => changeProtection(bucket, protection).then(saved)),
      body: cardBody(
        facts([
          ["Layout", `${protection.layout} ${protection.codec}`],
          ["Set by", protection.inherited ? "the store’s default" : "this bucket"],
          ["Servers that may fail", parity],
          ["Space for each byte", `about ${((data + parity) / data).toFixed(2)} bytes`],
        ]),
      ),
    };
  });

/** @param {string} name */
export const versioningCard = (name) =>
  settingCard("Versioning", "Whether old versions are kept.", async (saved) => {
    /** @type {Bucket} */
    const bucket = await get(path`buckets/${name}`);
    const enabled = bucket.versioning === "enabled";
    const action = enabled ? "Suspend" : "Enable";
    const toggle = () =>
      dialog({
        title: `${action} versioning?`,
        about: VERSIONING[enabled ? "suspended" : "enabled"],
        action,
        submit: () => setVersioning(name, enabled ? "Suspended" : "Enabled"),
      }).then(saved);
    return {
      state: versioningBadge(bucket),
      actions: cardButton(action, `${action} versioning`, toggle),
      body: cardBody(h("p", { class: "quiet" }, VERSIONING[bucket.versioning])),
    };
  });

/** @param {string} bucket @param {number | null} quota */
function changeQuota(bucket, quota) {
  // The unit divides the quota, so that saving the form as it is changes nothing.
  const unit = (quota && QUOTA_UNITS.find(([, size]) => quota % size === 0)?.[1]) || 2 ** 30;
  const submit = async (/** @type {Record<string, string>} */ values) => {
    const limit = values.size ? Math.round(Number(values.size) * Number(values.unit)) : null;
    if (limit !== null && !Number.isSafeInteger(limit)) throw new Error("that quota is too large");
    await send("PUT", path`buckets/${bucket}/quota`, { bytes: limit });
  };
  const value = quota === null ? undefined : quota / unit;
  return dialog(
    { title: "Quota", about: "What the bucket holds already stays, even if it is more.", action: "Save", submit },
    textField("Size", { name: "size", type: "number", min: 0, step: "any", value }, "Leave it empty for no limit."),
    choiceField(
      "Unit",
      "unit",
      QUOTA_UNITS.map(([name, size]) => [String(size), name]),
      String(unit),
    ),
  );
}

/** @param {string} bucket */
export const quotaCard = (bucket) =>
  settingCard("Quota", "The most that it may hold.", async (saved) => {
    /** @type {Bucket} */
    const { quota, bytes: used } = await get(path`buckets/${bucket}`);
    const gauge = quota !== null && [
      bar("Quota used", used < quota ? used / quota : 1, used < quota ? "accent" : "bad"),
      h("p", {}, `${bytes(used)} of ${bytes(quota)}`),
    ];
    return {
      state: quota === null && badge("None"),
      actions: cardButton("Change", "Change quota", () => changeQuota(bucket, quota).then(saved)),
      body: cardBody(gauge, h("p", { class: "quiet" }, "Old versions and unfinished uploads count towards a quota.")),
    };
  });

/** @param {Bucket} bucket */
export function deletionCard({ name, objects }) {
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
