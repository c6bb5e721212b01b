// The list of buckets, and the heading that a bucket's own pages share.

import { bytes, capital, count, moment, plural } from "../format.js";
import { folderLink, go, settingsLink } from "../links.js";
import { pages } from "../store/api.js";
import { inParallel } from "../store/batch.js";
import { s3 } from "../store/s3.js";
import { isAdministrator, session } from "../store/session.js";
import { isPublic, setVersioning } from "../store/settings.js";
import { actions, badge, crumbs, named, pageHead, quiet, table } from "../ui/content.js";
import { button, checkField, textField } from "../ui/controls.js";
import { dialog } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { icon } from "../ui/icons.js";
import { emptyState, pagedList } from "../ui/states.js";

/** A bucket in the list. It has no `exposure` until S3 has been asked. @typedef {Bucket & { exposure?: Exposure }} Listed */
/** @typedef {"public" | "private" | "unknown"} Exposure */

/** Whether the session can expect to see the bucket's settings. @param {Bucket} bucket */
export const isManaged = ({ owner }) => isAdministrator() || owner === session?.user;

export const publicBadge = () => badge("Public", "warn");

/** @param {Bucket} bucket */
export const versioningBadge = ({ versioning }) =>
  badge(capital(versioning), versioning === "enabled" ? "accent" : "plain");

/** @param {Bucket} bucket */
export function usage({ objects, bytes: size, owner, usage_hidden }) {
  const whose = `owned by ${owner || "another user"}`;
  return usage_hidden ? capital(whose) : `${plural(objects, "object")}, ${bytes(size)}, ${whose}`;
}

/** @param {string} bucket @param {Child} below @param {"Objects" | "Settings"} current @param {Child[]} buttons */
export function bucketHead(bucket, below, current, ...buttons) {
  const tabs = Object.entries({ Objects: folderLink(bucket), Settings: settingsLink(bucket) }).map(([name, href]) =>
    h("a", { href, "aria-current": name === current && "page" }, name),
  );
  return [
    pageHead({ title: bucket, above: crumbs([["Buckets", "#/buckets"]]), below }, ...buttons),
    h("nav", { class: "tabs", "aria-label": "Bucket" }, tabs),
  ];
}

const mayCreate = () => !session?.read_only;

function create() {
  const submit = async (/** @type {Record<string, string>} */ { name = "", versioned }) => {
    await s3("PUT", name);
    if (versioned) await setVersioning(name, "Enabled");
    go(folderLink(name));
  };
  return dialog(
    { title: "Create a bucket", about: "It is private until you give it a policy.", action: "Create bucket", submit },
    textField(
      "Name",
      { name: "name", required: true, pattern: "[a-z0-9][a-z0-9.\\-]{1,61}[a-z0-9]" },
      "3 to 63 lower-case letters, digits, dots and hyphens.",
    ),
    checkField("Keep old versions", { name: "versioned" }, "Overwritten and deleted objects can be brought back."),
  );
}

/** Asks S3 which of the buckets are public. @param {Listed[]} buckets @param {AbortSignal} signal */
const checkExposure = (buckets, signal) =>
  inParallel(buckets.filter(isManaged), undefined, async (bucket) => {
    if (signal.aborted) return;
    bucket.exposure = await isPublic(bucket.name).then(
      (open) => (open ? "public" : "private"),
      () => "unknown",
    );
  });

/** @param {Listed} bucket */
const nameCell = ({ name, exposure }) =>
  h(
    "div",
    { class: "row" },
    named("bucket", name, folderLink(name)),
    exposure === "public" && publicBadge(),
    exposure === "unknown" && badge("Access unknown"),
  );

/** @param {Listed[]} buckets */
function bucketTable(buckets) {
  if (buckets.length === 0) {
    const text = "A bucket holds objects, and has its own protection and access rules.";
    return emptyState(
      { icon: "bucket", tone: "accent", title: "No buckets yet", text },
      mayCreate() && button("Create the first one", create),
    );
  }
  const settings = (/** @type {Bucket} */ { name }) =>
    h(
      "a",
      { class: "button bare", href: settingsLink(name), title: "Settings", "aria-label": `Settings of ${name}` },
      icon("sliders"),
    );
  return table(buckets, [
    { title: "Name", cell: nameCell },
    { title: "Owner", look: "optional", cell: ({ owner }) => owner || quiet("Another user") },
    { title: "Versioning", look: "optional", cell: versioningBadge },
    { title: "Objects", look: "number", cell: (bucket) => (bucket.usage_hidden ? quiet("–") : count(bucket.objects)) },
    { title: "Size", look: "number", cell: (bucket) => (bucket.usage_hidden ? quiet("–") : bytes(bucket.bytes)) },
    { title: "Created", look: "number optional", cell: ({ created }) => quiet(moment(created)) },
    actions(settings),
  ]);
}

/** @param {Route} route */
export function bucketsPage({ signal }) {
  const read = async (/** @type {string | undefined} */ after) => {
    const page = await pages("buckets")(after);
    // The list does not wait for one request for each bucket. The marks join it when they are known.
    if (page.items.some(isManaged)) void checkExposure(page.items, signal).then(() => list.redraw());
    return page;
  };
  const list = pagedList(read, bucketTable);
  const whose = isAdministrator() ? "Every user’s buckets." : "The buckets that you own or have been granted.";
  return [
    pageHead(
      { title: "Buckets", below: `${whose} Counts and sizes include old versions.` },
      mayCreate() && button("Create bucket", create, { look: "primary", icon: "plus" }),
    ),
    h("section", { class: "card" }, list.element),
  ];
}
