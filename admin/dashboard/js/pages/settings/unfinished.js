// A bucket's unfinished uploads, and aborting them.

import { plural } from "../../format.js";
import { abortUpload, abortUploadsBefore, listUploads } from "../../store/unfinished.js";
import { actions, badge, named, table, timeAgo } from "../../ui/content.js";
import { iconButton, textField } from "../../ui/controls.js";
import { confirmed, dialog } from "../../ui/dialog.js";
import { pagedList } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { cardButton, settingCard } from "./cards.js";

/** @import { Upload } from "../../store/unfinished.js" */

const ABOUT = "Uploads in parts that were begun and not completed. Their parts take space until they are aborted.";
const CONSEQUENCE = "The parts that have arrived are deleted, and a client that is still sending will fail.";

/** @param {string} bucket */
function abortOld(bucket) {
  const submit = async (/** @type {Record<string, string>} */ { hours }) => {
    const before = Number(hours) === 0 ? Number.POSITIVE_INFINITY : Date.now() / 1000 - Number(hours) * 3600;
    toast(`Aborted ${plural(await abortUploadsBefore(bucket, before), "upload")}.`);
  };
  return dialog(
    { title: "Abort old uploads?", about: CONSEQUENCE, action: "Abort", danger: true, submit },
    textField(
      "Hours since they began",
      { name: "hours", type: "number", min: 0, required: true, value: 24 },
      "Newer uploads stay. 0 aborts them all.",
    ),
  );
}

/** @param {string} bucket */
export const unfinishedCard = (bucket) =>
  settingCard("Unfinished uploads", ABOUT, async (saved) => {
    const first = await listUploads(bucket, undefined);
    if (first.items.length === 0) return { state: badge("None") };
    const abort = (/** @type {Upload} */ upload) =>
      confirmed(`Abort the upload of ${upload.key}?`, CONSEQUENCE, "Abort", async () => {
        await abortUpload(bucket, upload);
        toast("Aborted 1 upload.");
      }).then((changed) => saved(changed, { quietly: true }));
    const draw = (/** @type {Upload[]} */ uploads) =>
      table(uploads, [
        { title: "Object", cell: ({ key }) => named("file", key) },
        { title: "By", look: "optional", cell: ({ user }) => user },
        { title: "Begun", look: "number", cell: ({ started }) => timeAgo(started) },
        actions((upload) => iconButton("trash", `Abort ${upload.key}`, () => abort(upload))),
      ]);
    return {
      actions: cardButton("Abort old uploads", "Abort old uploads", async () =>
        saved(await abortOld(bucket), { quietly: true }),
      ),
      body: pagedList(async (after) => (after ? listUploads(bucket, after) : first), draw).element,
    };
  });
