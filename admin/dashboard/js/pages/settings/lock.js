// A bucket's object lock, and the retention that new versions get.

import { capital, plural } from "../../format.js";
import { readSetting, requireUnchanged, writeSetting } from "../../store/settings.js";
import { badge, cardBody, facts, notice } from "../../ui/content.js";
import { choiceField, textField } from "../../ui/controls.js";
import { dialog } from "../../ui/dialog.js";
import { cardButton, settingCard } from "./cards.js";

/** @import { Json } from "../../store/settings.js" */

const MODES = [
  ["", "None: only versions that are given a lock have one"],
  ["GOVERNANCE", "Governance: a permitted user can override it"],
  ["COMPLIANCE", "Compliance: nobody can override it"],
];
const UNITS = ["Days", "Years"].map((unit) => [unit, unit]);

/** @param {string} bucket @param {Json | null} lock */
function change(bucket, lock) {
  const { Mode = "", Days, Years } = lock?.Rule?.DefaultRetention ?? {};
  const submit = async (/** @type {Record<string, string>} */ { mode, period, unit = "Days" }) => {
    if (mode && !period) throw new Error("give the period for which new versions are kept");
    const Rule = mode ? { DefaultRetention: { Mode: mode, [unit]: Number(period) } } : undefined;
    await requireUnchanged(bucket, "object-lock", lock);
    await writeSetting(bucket, "object-lock", { ObjectLockEnabled: "Enabled", Rule });
  };
  const about = lock
    ? "Versions that are stored already keep the locks that they have."
    : "It needs versioning. Once it is on, it cannot be turned off, and versioning cannot be suspended.";
  return dialog(
    { title: "Object lock", about, action: lock ? "Save" : "Enable for good", danger: !lock, submit },
    choiceField("Default retention", "mode", MODES, Mode),
    textField("Period", { name: "period", type: "number", min: 1, value: Years ?? Days }),
    choiceField("Unit", "unit", UNITS, Years ? "Years" : "Days"),
    notice("Under compliance, not even an administrator can delete a version before its period ends.", "warn"),
  );
}

/** @param {Json | undefined} retention */
function described(retention) {
  if (!retention) return "None";
  const { Mode, Days, Years } = retention;
  return `${capital(Mode.toLowerCase())}, for ${Years ? plural(Years, "year") : plural(Days, "day")}`;
}

/** @param {string} bucket */
export const lockCard = (bucket) =>
  settingCard("Object lock", "Keeps versions from being deleted before a date.", async (saved) => {
    const lock = await readSetting(bucket, "object-lock");
    const action = lock ? "Change" : "Enable";
    return {
      state: lock ? badge("Enabled", "accent") : badge("Off"),
      actions: cardButton(action, `${action} object lock`, () => change(bucket, lock).then(saved)),
      body: lock && cardBody(facts([["Default retention", described(lock.Rule?.DefaultRetention)]])),
    };
  });
