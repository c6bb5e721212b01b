// A bucket's settings page: its sections, and which cards each one has. The cards are in settings/.

import { query as search, settingsLink } from "../links.js";
import { get, path } from "../store/api.js";
import { live, watch } from "../store/live.js";
import { isAdministrator } from "../store/session.js";
import { notice } from "../ui/content.js";
import { deliveriesCard } from "../ui/deliveries.js";
import { h, patch } from "../ui/dom.js";
import { deferred } from "../ui/states.js";
import { bucketHead, isManaged, usage } from "./buckets.js";
import { CORS } from "./settings/cors.js";
import { EVENTS, REPLICATION } from "./settings/deliveries.js";
import { encryptionCard } from "./settings/encryption.js";
import { deletionCard, protectionCard, quotaCard, versioningCard } from "./settings/general.js";
import { LIFECYCLE } from "./settings/lifecycle.js";
import { lockCard } from "./settings/lock.js";
import { grantsCard, policyCard } from "./settings/permissions.js";
import { rulesCard } from "./settings/rules.js";
import { unfinishedCard } from "./settings/unfinished.js";
import { websiteCard } from "./settings/website.js";

/** @typedef {{ id?: string, name: string, cards: (bucket: Bucket, signal: AbortSignal) => Child }} Section */

/** @param {Child[]} cards */
const columns = (...cards) => h("div", { class: "columns" }, cards);

/** How far behind the bucket's rules are. @param {string} bucket @param {AbortSignal} signal */
function backlog(bucket, signal) {
  const element = h("div", { class: "scrolls" });
  watch(signal, () => patch(element, deliveriesCard(live.status?.rules.filter((it) => it.bucket === bucket) ?? [])));
  return element;
}

/** @type {Section} */
const GENERAL = {
  name: "General",
  cards: (bucket) => [
    columns(versioningCard(bucket.name), isAdministrator() && [protectionCard(bucket.name), quotaCard(bucket.name)]),
    isManaged(bucket) && deletionCard(bucket),
  ],
};

/** @type {Section[]} */
const SECTIONS = [
  GENERAL,
  {
    id: "permissions",
    name: "Permissions",
    cards: ({ name }) => [isAdministrator() && grantsCard(name), policyCard(name), rulesCard(name, CORS)],
  },
  { id: "security", name: "Lock and encryption", cards: ({ name }) => columns(lockCard(name), encryptionCard(name)) },
  { id: "lifecycle", name: "Lifecycle", cards: ({ name }) => rulesCard(name, LIFECYCLE) },
  { id: "uploads", name: "Unfinished uploads", cards: ({ name }) => unfinishedCard(name) },
  {
    id: "replication",
    name: "Replication and events",
    cards: ({ name }, signal) => [
      rulesCard(name, REPLICATION),
      rulesCard(name, EVENTS),
      isAdministrator() && backlog(name, signal),
    ],
  },
  { id: "website", name: "Website", cards: ({ name }) => websiteCard(name) },
];

/** @param {Route} route */
export function settingsPage({ bucket, query, signal }) {
  const current = SECTIONS.find(({ id }) => id === query.get("section")) ?? GENERAL;
  const link = (/** @type {Section} */ section) => {
    const href = settingsLink(bucket) + search({ section: section.id });
    return h("a", { href, "aria-current": section === current && "page" }, section.name);
  };
  return deferred(async () => {
    /** @type {Bucket} */
    const summary = await get(path`buckets/${bucket}`);
    const foreign = "This bucket belongs to another user. A grant does not let you change its settings.";
    return [
      bucketHead(bucket, usage(summary), "Settings"),
      h("nav", { class: "pills", "aria-label": "Settings" }, SECTIONS.map(link)),
      !isManaged(summary) && notice(foreign, "plain"),
      current.cards(summary, signal),
    ];
  });
}
