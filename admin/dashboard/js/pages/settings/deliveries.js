// The rules that send a bucket's changes elsewhere: replication to a remote, and events to a webhook.

import { isAdministrator } from "../../store/session.js";
import { lines } from "../../ui/content.js";
import { checkField, choiceField, textField } from "../../ui/controls.js";
import { h } from "../../ui/dom.js";
import { allItems } from "./cards.js";
import { SCOPE } from "./rules.js";

/** @import { Json } from "../../store/settings.js" */
/** @import { RuleKind } from "./rules.js" */

const EVENT_FAMILIES = Object.entries({
  "s3:ObjectCreated:*": "Created",
  "s3:ObjectRemoved:*": "Deleted",
  "s3:LifecycleExpiration:*": "Expired",
  "s3:ObjectTagging:*": "Tagged",
});

/**
 * Only administrators can list remotes and webhooks, so others type the name.
 * @param {string} label @param {"remote" | "webhook"} kind
 */
async function targetField(label, kind) {
  if (!isAdministrator()) {
    const hint = `An administrator must first allow this bucket to use the ${kind}.`;
    return textField(label, { name: kind, required: true }, hint);
  }
  const choices = (await allItems(`${kind}s`)).map(({ name }) => [name, name]);
  if (choices.length === 0) throw new Error(`there is no ${kind} yet. Add one with \`tomos ${kind} add NAME URL\``);
  return choiceField(label, kind, choices, "");
}

/** The parts of `arn:tomos:SERVICE:REGION:NAME:REST` from the name on. @param {string} arn */
const arnTail = (arn) => arn.split(":").slice(4).filter(Boolean);

/** @param {string | undefined} ticked */
const switchOf = (ticked) => ({ Status: ticked ? "Enabled" : "Disabled" });

/** @param {Json} rule */
const extras = ({ ExistingObjectReplication: existing, DeleteMarkerReplication: markers }) =>
  lines(
    existing?.Status === "Enabled" && h("span", {}, "Existing objects"),
    markers?.Status === "Enabled" && h("span", {}, "Delete markers"),
  );

/** @type {RuleKind} */
export const REPLICATION = {
  name: "replication",
  title: "Replication",
  about: "Rules that copy new versions to a bucket of another store. They need versioning.",
  command: "put-bucket-replication",
  list: "Rules",
  empty: { Role: "", Rules: [] },
  columns: [
    SCOPE,
    { title: "Sends to", cell: (rule) => arnTail(rule.Destination.Bucket).join(":") },
    { title: "Also sends", look: "optional", cell: extras },
  ],
  fields: async () => [
    await targetField("Remote", "remote"),
    textField(
      "Bucket there",
      { name: "destination", required: true },
      "Give it versioning too, or a deletion or an overwrite here destroys the copy.",
    ),
    textField("Prefix", { name: "prefix" }, "Left empty, the rule applies to every object in the bucket."),
    checkField("Send existing objects", { name: "existing", checked: true }),
    checkField("Send delete markers", { name: "markers" }, "An object that is deleted here looks deleted there too."),
  ],
  build: ({ remote, destination, prefix, existing, markers }, others) => ({
    Status: "Enabled",
    Priority: Math.max(0, ...others.map((rule) => rule.Priority ?? 0)) + 1,
    Filter: { Prefix: prefix },
    ExistingObjectReplication: switchOf(existing),
    DeleteMarkerReplication: switchOf(markers),
    Destination: { Bucket: `arn:tomos:replication::${remote}:${destination}` },
  }),
};

/** @param {Json} rule */
function keyPattern(rule) {
  /** @type {Json[]} */
  const filters = rule.Filter?.Key?.FilterRules ?? [];
  const [prefix, suffix] = ["prefix", "suffix"].map(
    (end) => filters.find(({ Name }) => Name.toLowerCase() === end)?.Value ?? "",
  );
  return prefix || suffix ? h("code", {}, `${prefix}…${suffix}`) : "All objects";
}

/** @param {string[]} events */
const eventLines = (events) => lines(events.map((event) => h("span", {}, event.replace(/^s3:/, ""))));

/** @type {RuleKind} */
export const EVENTS = {
  name: "notification",
  title: "Events",
  about: "Rules that tell a webhook when objects change.",
  command: "put-bucket-notification-configuration",
  list: "QueueConfigurations",
  empty: { QueueConfigurations: [] },
  columns: [
    { title: "Applies to", cell: keyPattern },
    { title: "Events", look: "optional", cell: (rule) => eventLines(rule.Events) },
    { title: "Webhook", cell: (rule) => arnTail(rule.QueueArn)[0] },
  ],
  fields: async () => [
    await targetField("Webhook", "webhook"),
    h(
      "div",
      { class: "choices", role: "group", "aria-label": "Events" },
      EVENT_FAMILIES.map(([name, label], index) => checkField(label, { name, checked: index === 0 })),
    ),
    textField("Prefix", { name: "prefix", placeholder: "uploads/" }),
    textField("Suffix", { name: "suffix", placeholder: ".jpg" }),
  ],
  build: (values) => {
    const FilterRules = ["prefix", "suffix"].flatMap((Name) => (values[Name] ? [{ Name, Value: values[Name] }] : []));
    return {
      QueueArn: `arn:tomos:sqs::${values.webhook}:webhook`,
      Events: EVENT_FAMILIES.map(([name]) => name).filter((name) => values[name]),
      Filter: FilterRules.length > 0 ? { Key: { FilterRules } } : undefined,
    };
  },
};
