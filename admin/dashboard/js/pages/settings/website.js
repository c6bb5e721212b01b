// Serving a bucket as a static website.

import { count } from "../../format.js";
import { readSetting, removeSetting, requireUnchanged, writeSetting } from "../../store/settings.js";
import { badge, cardBody, facts, notice } from "../../ui/content.js";
import { textField } from "../../ui/controls.js";
import { confirmed, dialog } from "../../ui/dialog.js";
import { cardButton, editJson, settingCard } from "./cards.js";

/** @import { Json } from "../../store/settings.js" */

const USUAL = { IndexDocument: { Suffix: "index.html" } };

/** Routing rules stay as they are. @param {string} bucket @param {Json | null} website */
const changeDocuments = (bucket, website) =>
  dialog(
    {
      title: "Website",
      about: "Edit the JSON for redirects and routing rules.",
      action: "Save",
      submit: async ({ index, error }) => {
        await requireUnchanged(bucket, "website", website);
        await writeSetting(bucket, "website", {
          ...website,
          IndexDocument: { Suffix: index },
          ErrorDocument: error ? { Key: error } : undefined,
        });
      },
    },
    textField(
      "Index document",
      { name: "index", required: true, value: (website ?? USUAL).IndexDocument?.Suffix },
      "Shown for a path that ends in a slash.",
    ),
    textField(
      "Error document",
      { name: "error", placeholder: "404.html", value: website?.ErrorDocument?.Key },
      "Shown for a page that is missing or private.",
    ),
  );

/** @param {Json} website @returns {[string, string][]} */
function described({ RedirectAllRequestsTo: all, IndexDocument, ErrorDocument, RoutingRules = [] }) {
  if (all) return [["Redirects every request to", all.Protocol ? `${all.Protocol}://${all.HostName}` : all.HostName]];
  return [
    ["Index document", IndexDocument?.Suffix],
    ["Error document", ErrorDocument?.Key ?? "None"],
    ["Routing rules", count(RoutingRules.length)],
  ];
}

/** @param {string} bucket */
export const websiteCard = (bucket) =>
  settingCard("Website", "Serves this bucket’s objects as pages.", async (saved) => {
    const website = await readSetting(bucket, "website");
    const edit = () =>
      editJson(bucket, { name: "website", title: "Website", command: "put-bucket-website", empty: USUAL }).then(saved);
    const remove = () =>
      confirmed("Stop serving the website?", "The objects stay, and so does who may read them.", "Stop", () =>
        removeSetting(bucket, "website"),
      ).then(saved);
    const action = website ? "Change" : "Enable";
    const needs = `It is served at \`${bucket}.DOMAIN\` by a store that runs with \`--website-domain DOMAIN\`, and shows only the objects that are public.`;
    return {
      state: website ? badge("Enabled", "accent") : badge("Off"),
      actions: [
        website && cardButton("Stop", "Stop website", remove),
        cardButton("Edit JSON", "Edit Website JSON", edit),
        !website?.RedirectAllRequestsTo &&
          cardButton(action, `${action} website`, () => changeDocuments(bucket, website).then(saved)),
      ],
      body: cardBody(website && facts(described(website)), notice(needs, "plain")),
    };
  });
