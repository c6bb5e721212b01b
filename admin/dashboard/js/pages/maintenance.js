// The background jobs with their progress, and the objects that are at risk or lost.

import { bytes, count, rate, sentence, span } from "../format.js";
import { objectLink } from "../links.js";
import { pages, send } from "../store/api.js";
import { live, refresh, watch } from "../store/live.js";
import { badge, bar, card, figures, named, pageHead, prose, quiet, table, timeAgo } from "../ui/content.js";
import { button } from "../ui/controls.js";
import { h } from "../ui/dom.js";
import { liveView } from "../ui/health.js";
import { emptyState, pagedList } from "../ui/states.js";
import { toast } from "../ui/toast.js";

/**
 * A job is named after the command that starts it. Lifecycle has none.
 * @type {Record<JobKind, { title: string, about: string, command?: string }>}
 */
const JOBS = {
  repair: { title: "Repair", about: "Rebuilds missing shards from the ones that survive.", command: "repair" },
  scrub: { title: "Scrub", about: "Reads and verifies every shard, and repairs the bad ones.", command: "scrub" },
  gc: { title: "GC", about: "Gives back the space of deleted data.", command: "gc" },
  rebalance: {
    title: "Rebalance",
    about: "Moves shards to servers that join, and off those that drain.",
    command: "rebalance",
  },
  protect: {
    title: "Protect",
    about: "Brings stored objects to their bucket’s codec and layout.",
    command: "bucket protect",
  },
  lifecycle: { title: "Lifecycle", about: "Expires objects by their bucket’s rules." },
};

/** @param {JobKind} kind */
export async function startJob(kind) {
  await send("POST", `jobs/${kind}`);
  toast(`${JOBS[kind].title} has started.`);
  await refresh();
}

/** @param {Job} job @param {string} label */
export function jobProgress({ kind, done, total, unit, bytes_per_second, seconds_left }, label) {
  const amount = unit === "bytes" ? `${bytes(done)} of ${bytes(total)}` : `${count(done)} of ${count(total)} ${unit}`;
  const pace = [bytes_per_second > 0 && rate(bytes_per_second), seconds_left !== null && `${span(seconds_left)} left`];
  return [
    h("div", { class: "spread" }, badge(label, "accent"), h("small", {}, pace.filter(Boolean).join(", "))),
    bar(JOBS[kind].title, total > 0 ? done / total : null),
    h("p", {}, total > 0 ? amount : "Looking for work…"),
  ];
}

/** @param {Job["last"]} last */
function outcome(last) {
  if (!last) return [h("div", {}, badge("Idle")), h("p", { class: "quiet" }, "It has not run yet.")];
  const state = last.complete ? badge("Complete", "good") : badge("Incomplete", "warn");
  return [
    h("div", { class: "spread" }, state, h("small", {}, timeAgo(last.at))),
    h("p", {}, prose(sentence(last.message))),
  ];
}

/** @param {Job} job */
function jobCard(job) {
  const { title, about, command } = JOBS[job.kind];
  const run = button("Run", () => startJob(job.kind), {
    look: "small",
    name: `Run ${title.toLowerCase()}`,
    disabled: job.running,
  });
  return card(
    {
      title,
      about: [about, command && h("code", { class: "command" }, `tomos ${command}`)],
      actions: run,
      look: "job",
    },
    h("div", { class: "job-state" }, job.running ? jobProgress(job, "Running") : outcome(job.last)),
  );
}

/** @param {Status} status */
function chunkFigures({ chunks: { total, degraded, lost, misplaced }, counting }) {
  return figures([
    { name: "Chunks", value: count(total), note: counting ? "being counted again" : "counted from shards" },
    {
      name: "Degraded",
      value: count(degraded),
      note: "readable, short of parity",
      tone: degraded > 0 ? "warn" : undefined,
    },
    { name: "Lost", value: count(lost), note: "too few shards in reach", tone: lost > 0 ? "bad" : undefined },
    { name: "Misplaced", value: count(misplaced), note: "whole, waiting to move" },
  ]);
}

/** @param {ObjectAtRisk[]} objects */
function riskTable(objects) {
  if (objects.length === 0) {
    return live.status?.health === "ok"
      ? emptyState({
          icon: "safe",
          tone: "good",
          title: "No object is at risk",
          text: "Every chunk has all of its shards.",
        })
      : emptyState({
          icon: "exposed",
          title: "No object to name",
          text: "The last count found none with a shard missing.",
        });
  }
  const link = (/** @type {ObjectAtRisk} */ object) => objectLink({ ...object, version: object.version ?? undefined });
  return table(objects, [
    { title: "Object", cell: (object) => named("file", `${object.bucket}/${object.key}`, link(object)) },
    { title: "Version", look: "optional", cell: ({ version }) => (version ? h("code", {}, version) : quiet("–")) },
    { title: "State", look: "number", cell: ({ lost }) => (lost ? badge("Lost", "bad") : badge("Degraded", "warn")) },
  ]);
}

/** @param {Route} route */
export function maintenancePage({ signal }) {
  const risks = pagedList(pages("at-risk"), riskTable);
  // Naming the objects takes a walk over the catalog, so it is repeated only when the counts change.
  const counts = () => JSON.stringify([live.status?.health, live.status?.chunks.degraded, live.status?.chunks.lost]);
  let listed = counts();
  watch(signal, () => {
    if (listed !== counts()) void risks.reload();
    listed = counts();
  });
  return [
    pageHead({ title: "Maintenance", below: "These jobs run by themselves. Run one to have it done now." }),
    liveView(signal, (status) => [chunkFigures(status), h("div", { class: "columns" }, status.jobs.map(jobCard))]),
    card(
      { title: "Objects at risk", about: "Lost objects come first. Open one to see which shards it lacks." },
      risks.element,
    ),
  ];
}
