// A bucket's lifecycle and CORS rules. Forms cover the usual rules, and the XML can be edited for any other.
// A change keeps the rest of the document as it is, including what the forms do not know.

import { plural, words } from "../format.js";
import { go } from "../links.js";
import { configure, s3 } from "../store/s3.js";
import { element, indented, parse, text, texts } from "../store/xml.js";
import { actions, badge, card, lines, table } from "../ui/content.js";
import { button, checkField, codeField, iconButton, textField } from "../ui/controls.js";
import { confirmed, dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { toast } from "../ui/toast.js";

/** @import { Column } from "../ui/content.js" */

/**
 * @typedef {object} RuleKind
 * @property {string} name the S3 subresource
 * @property {string} title
 * @property {string} about
 * @property {string} root the document's element
 * @property {string} rule the element of one rule
 * @property {Column<Element>[]} columns
 * @property {() => Child} fields
 * @property {(values: Record<string, string>) => (Element | string)[]} build the content of a new rule
 */

const METHODS = ["GET", "HEAD", "PUT", "POST", "DELETE"];

/** Shows the page afresh if a dialog changed something. @param {boolean} changed */
export function saved(changed) {
  if (!changed) return;
  toast("Saved.");
  go();
}

/** @param {Element} rule */
function lifecycleScope(rule) {
  const prefix = text(rule, "Prefix");
  const narrowed = rule.querySelector("Tag, ObjectSizeGreaterThan, ObjectSizeLessThan") !== null;
  const scope = prefix ? h("code", {}, `${prefix}…`) : "All objects";
  return h(
    "div",
    { class: "row" },
    scope,
    narrowed && badge("By tag or size"),
    text(rule, "Status") !== "Enabled" && badge("Disabled"),
  );
}

/** @param {Element} rule */
function lifecycleEffects(rule) {
  const after = (/** @type {string} */ effect, /** @type {string} */ selector) =>
    texts(rule, selector).map((days) => `${effect} after ${plural(Number(days), "day")}`);
  const effects = [
    after("Expire", "Expiration > Days"),
    texts(rule, "Expiration > Date").map((date) => `Expire on ${date.slice(0, 10)}`),
    after("Delete old versions", "NoncurrentVersionExpiration > NoncurrentDays"),
    after("Abort unfinished uploads", "DaysAfterInitiation"),
    text(rule, "ExpiredObjectDeleteMarker") === "true" ? ["Remove leftover delete markers"] : [],
  ];
  return lines(effects.flat().map((effect) => h("span", {}, effect)));
}

/** @param {string} label @param {string} name */
const daysField = (label, name) => textField(label, { name, type: "number", min: 1, placeholder: "Never" });

/** @type {RuleKind} */
export const LIFECYCLE = {
  name: "lifecycle",
  title: "Lifecycle",
  about: "Rules that delete objects, old versions and unfinished uploads as they age.",
  root: "LifecycleConfiguration",
  rule: "Rule",
  columns: [
    { title: "Applies to", cell: lifecycleScope },
    { title: "Effect", cell: lifecycleEffects },
  ],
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
  build: ({ prefix = "", expire = "", old = "", abort = "" }) => [
    element("Filter", element("Prefix", prefix)),
    element("Status", "Enabled"),
    expire && element("Expiration", element("Days", expire)),
    old && element("NoncurrentVersionExpiration", element("NoncurrentDays", old)),
    abort && element("AbortIncompleteMultipartUpload", element("DaysAfterInitiation", abort)),
  ],
};

/** @type {RuleKind} */
export const CORS = {
  name: "cors",
  title: "CORS",
  about: "Rules that let pages on other sites call this bucket from a browser.",
  root: "CORSConfiguration",
  rule: "CORSRule",
  columns: [
    { title: "Origins", cell: (rule) => lines(texts(rule, "AllowedOrigin").map((origin) => h("code", {}, origin))) },
    { title: "Methods", cell: (rule) => texts(rule, "AllowedMethod").join(", ") },
    { title: "Headers", look: "optional", cell: (rule) => texts(rule, "AllowedHeader").join(", ") },
  ],
  fields: () => [
    textField(
      "Origins",
      { name: "origins", required: true, placeholder: "https://app.example.com" },
      "Separated by commas. * is any origin.",
    ),
    h(
      "div",
      { class: "choices", role: "group", "aria-label": "Methods" },
      METHODS.map((name) => checkField(name, { name, checked: name === "GET" })),
    ),
    textField("Request headers", { name: "headers", value: "*" }),
    textField("Headers that pages may read", { name: "exposed", value: "ETag" }),
  ],
  build: (values) => [
    ...words(values.origins ?? "").map((origin) => element("AllowedOrigin", origin)),
    ...METHODS.filter((method) => values[method]).map((method) => element("AllowedMethod", method)),
    ...words(values.headers ?? "").map((header) => element("AllowedHeader", header)),
    ...words(values.exposed ?? "").map((header) => element("ExposeHeader", header)),
  ],
};

/** @param {string} bucket @param {RuleKind} kind @param {string | null} stored the XML, if there is any */
export function rulesCard(bucket, kind, stored) {
  const { name, title, about } = kind;
  const rules = stored ? [...parse(stored).children].filter((child) => child.localName === kind.rule) : [];
  const documentOf = (/** @type {Element[]} */ kept) => indented(element(kind.root, ...kept));
  const store = (/** @type {Element[]} */ kept) =>
    kept.length > 0 ? configure(bucket, name, documentOf(kept)) : s3("DELETE", bucket, { [name]: "" });

  const add = () =>
    dialog(
      {
        title: `New ${name === "cors" ? title : name} rule`,
        action: "Add rule",
        submit: (values) => store([...rules, element(kind.rule, ...kind.build(values))]),
      },
      kind.fields(),
    ).then(saved);
  const edit = () =>
    dialog(
      { title: `${title} rules`, action: "Save rules", submit: ({ xml = "" }) => configure(bucket, name, xml) },
      codeField("Rules, as S3’s XML", "xml", documentOf(rules)),
    ).then(saved);
  const remove = (/** @type {Element} */ rule) =>
    confirmed("Remove this rule?", "The other rules stay.", "Remove", () =>
      store(rules.filter((other) => other !== rule)),
    ).then(saved);

  const buttons = [
    button("Edit XML", edit, { look: "small", name: `Edit ${title} XML` }),
    button("Add rule", add, { look: "small", name: `Add ${title} rule` }),
  ];
  return card(
    { title: h("span", { class: "row" }, title, rules.length === 0 && badge("None")), about, actions: buttons },
    rules.length > 0 &&
      table(rules, [
        ...kind.columns,
        actions((rule) => iconButton("trash", `Remove ${title} rule`, () => remove(rule))),
      ]),
  );
}
