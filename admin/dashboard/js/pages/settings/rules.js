// The card of a setting that is a list of rules. A form adds the usual rules, and the JSON can be edited for any other.
// Adding or removing a rule keeps the rest of the document, including what the form does not know.

import { bytes } from "../../format.js";
import { readSetting, removeSetting, writeSetting } from "../../store/settings.js";
import { actions, badge, quiet, table } from "../../ui/content.js";
import { iconButton } from "../../ui/controls.js";
import { confirmed, dialog } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { cardButton, editJson, pretty, settingCard } from "./cards.js";

/** @import { Json } from "../../store/settings.js" */
/** @import { SettingName } from "../../store/shapes.js" */
/** @import { Column } from "../../ui/content.js" */

/**
 * @typedef {object} RuleKind
 * @property {SettingName} name
 * @property {string} title
 * @property {string} about
 * @property {string} command the one of `aws s3api` that takes the same JSON
 * @property {string} list the key that holds the rules
 * @property {Json} empty the document with no rule
 * @property {Column<Json>[]} columns
 * @property {() => Child | Promise<Child>} fields
 * @property {(values: Record<string, string>, others: Json[]) => Json} build a new rule
 */

/** What a lifecycle or replication rule applies to. @type {Column<Json>} */
export const SCOPE = {
  title: "Applies to",
  cell: (rule) => {
    const filter = rule.Filter?.And ?? rule.Filter ?? rule;
    const { Prefix, Tag, Tags = Tag ? [Tag] : [], ObjectSizeGreaterThan: over, ObjectSizeLessThan: under } = filter;
    const limits = [
      Prefix && h("code", {}, `${Prefix}…`),
      ...Tags.map((/** @type {Json} */ { Key, Value }) => h("span", {}, `tagged ${Key}=${Value}`)),
      over !== undefined && h("span", {}, `over ${bytes(over)}`),
      under !== undefined && h("span", {}, `under ${bytes(under)}`),
    ].filter(Boolean);
    const disabled = rule.Status !== "Enabled" && badge("Disabled");
    return h("div", { class: "row" }, limits.length > 0 ? limits : "All objects", disabled);
  },
};

/**
 * Changes the rules that are stored now, which may be newer than those on the page.
 * @param {string} bucket @param {RuleKind} kind @param {(rules: Json[]) => Json[]} change
 */
async function changeRules(bucket, { name, list, empty }, change) {
  const stored = { ...empty, ...(await readSetting(bucket, name)) };
  const rules = change(stored[list]);
  await (rules.length > 0 ? writeSetting(bucket, name, { ...stored, [list]: rules }) : removeSetting(bucket, name));
}

/** @param {Json[]} rules @param {Json} rule */
function without(rules, rule) {
  const index = rules.map(pretty).indexOf(pretty(rule));
  if (index < 0) throw new Error("this rule has changed since the page was loaded; load it again");
  return rules.toSpliced(index, 1);
}

/** @param {string} bucket @param {RuleKind} kind */
export const rulesCard = (bucket, kind) =>
  settingCard(kind.title, kind.about, async (saved) => {
    const { title } = kind;
    /** @type {Json[]} */
    const rules = (await readSetting(bucket, kind.name))?.[kind.list] ?? [];
    const add = async () =>
      dialog(
        {
          title: `${title}: a new rule`,
          action: "Add rule",
          submit: (values) => changeRules(bucket, kind, (others) => [...others, kind.build(values, others)]),
        },
        await kind.fields(),
      ).then(saved);
    const remove = (/** @type {Json} */ rule) =>
      confirmed("Remove this rule?", "The other rules stay.", "Remove", () =>
        changeRules(bucket, kind, (stored) => without(stored, rule)),
      ).then(saved);
    return {
      state: rules.length === 0 && badge("None"),
      actions: [
        cardButton("Edit JSON", `Edit ${title} JSON`, () => editJson(bucket, kind).then(saved)),
        cardButton("Add rule", `Add ${title} rule`, add),
      ],
      body:
        rules.length > 0 &&
        table(rules, [
          ...kind.columns,
          { title: "Name", look: "optional", cell: (rule) => quiet(rule.ID ?? rule.Id) },
          actions((rule) => iconButton("trash", `Remove ${title} rule`, () => remove(rule))),
        ]),
    };
  });
