// How a bucket encrypts the objects whose uploads do not ask for encryption.

import { readSetting, removeSetting, requireUnchanged, writeSetting } from "../../store/settings.js";
import { badge, cardBody, facts } from "../../ui/content.js";
import { checkField, choiceField, textField } from "../../ui/controls.js";
import { dialog } from "../../ui/dialog.js";
import { cardButton, settingCard } from "./cards.js";

/** @import { Json } from "../../store/settings.js" */

const KMS = "aws:kms";
/** @type {Record<string, string>} */
const ALGORITHMS = { "": "None", AES256: "SSE-S3, under the master key", [KMS]: "SSE-KMS, under a named key" };

/** @param {Json} rule */
const summary = ({ ApplyServerSideEncryptionByDefault: byDefault, BlockedEncryptionTypes: blocked }) => ({
  algorithm: byDefault?.SSEAlgorithm ?? "",
  key: byDefault?.KMSMasterKeyID,
  refusesCustomerKeys: Boolean(blocked?.EncryptionType?.includes("SSE-C")),
});

/** @param {string} bucket @param {Json | null} setting */
function change(bucket, setting) {
  const rule = setting?.Rules?.[0] ?? {};
  const submit = async (/** @type {Record<string, string>} */ { algorithm, key, refuse }) => {
    await requireUnchanged(bucket, "encryption", setting);
    if (!algorithm && !refuse) return removeSetting(bucket, "encryption");
    const byDefault = { SSEAlgorithm: algorithm, KMSMasterKeyID: algorithm === KMS && key ? key : undefined };
    const changed = {
      ApplyServerSideEncryptionByDefault: algorithm ? byDefault : undefined,
      BucketKeyEnabled: rule.BucketKeyEnabled,
      BlockedEncryptionTypes: refuse ? { EncryptionType: ["SSE-C"] } : undefined,
    };
    return writeSetting(bucket, "encryption", { Rules: [changed] });
  };
  const now = summary(rule);
  const about = "Stored objects stay as they are. The store needs a master key, in `TOMOS_MASTER_KEY`.";
  return dialog(
    { title: "Encryption", about, action: "Save", submit },
    choiceField("Default encryption", "algorithm", Object.entries(ALGORITHMS), now.algorithm),
    textField("Named key", { name: "key", value: now.key }, "Only for SSE-KMS. An administrator makes named keys."),
    checkField(
      "Refuse SSE-C",
      { name: "refuse", checked: now.refusesCustomerKeys },
      "Clients cannot then store objects under keys that only they hold.",
    ),
  );
}

/** @param {string} bucket */
export const encryptionCard = (bucket) =>
  settingCard("Encryption", "For new objects whose uploads do not choose their own.", async (saved) => {
    const setting = await readSetting(bucket, "encryption");
    const { algorithm, key, refusesCustomerKeys } = summary(setting?.Rules?.[0] ?? {});
    /** @type {[string, string][]} */
    const pairs = [["Default", ALGORITHMS[algorithm] ?? algorithm]];
    if (key) pairs.push(["Named key", key]);
    pairs.push(["SSE-C", refusesCustomerKeys ? "Refused" : "Accepted"]);
    return {
      state: algorithm ? badge("Enabled", "accent") : badge("Off"),
      actions: cardButton("Change", "Change encryption", () => change(bucket, setting).then(saved)),
      body: cardBody(facts(pairs)),
    };
  });
