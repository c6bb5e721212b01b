// Lifecycle rules: their table and their form.

import { count, plural } from "../../format.js";
import { lines } from "../../ui/content.js";
import { textField } from "../../ui/controls.js";
import { h } from "../../ui/dom.js";
import { SCOPE } from "./rules.js";

/** @import { Json } from "../../store/settings.js" */

/** @param {Json} rule */
function effects({ Expiration: expiry, NoncurrentVersionExpiration: old, AbortIncompleteMultipartUpload: abort }) {
  const kept = old?.NewerNoncurrentVersions ? `, but keep the newest ${count(old.NewerNoncurrentVersions)}` : "";
  const all = [
    expiry?.Days && `Expire after ${plural(expiry.Days, "day")}`,
    expiry?.Date && `Expire on ${expiry.Date.slice(0, 10)}`,
    old && `Delete old versions${old.NoncurrentDays ? ` after ${plural(old.NoncurrentDays, "day")}` : ""}${kept}`,
    abort && `Abort unfinished uploads after ${plural(abort.DaysAfterInitiation, "day")}`,
    expiry?.ExpiredObjectDeleteMarker && "Remove leftover delete markers",
  ];
  return lines(all.map((effect) => effect && h("span", {}, effect)));
}

/** @param {string} label @param {string} name */
const daysField = (label, name) => textField(label, { name, type: "number", min: 1, placeholder: "Never" });

/** @param {string} key @param {string | undefined} typed */
const days = (key, typed) => (typed ? { [key]: Number(typed) } : undefined);

/** @type {import("./rules.js").RuleKind} */
export const LIFECYCLE = {
  name: "lifecycle",
  title: "Lifecycle",
  about: "Rules that delete objects, old versions and unfinished uploads as they age.",
  command: "put-bucket-lifecycle-configuration",
  list: "Rules",
  empty: { Rules: [] },
  columns: [SCOPE, { title: "Effect", cell: effects }],
  fields: () => [
    textField(
      "Prefix",
      { name: "prefix", placeholder: "logs/" },
      "Left empty, the rule applies to every object in the bucket.",
    ),
    daysField("Days until an object expires", "expire"),
    daysField("Days until an old version is deleted", "old"),
    daysField("Days until an unfinished upload is aborted", "abort"),
  ],
  build: ({ prefix, expire, old, abort }) => ({
    Status: "Enabled",
    Filter: { Prefix: prefix },
    Expiration: days("Days", expire),
    NoncurrentVersionExpiration: days("NoncurrentDays", old),
    AbortIncompleteMultipartUpload: days("DaysAfterInitiation", abort),
  }),
};
