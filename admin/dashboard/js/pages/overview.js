// The first page: whether the data is safe, how much room is left, and what the store is doing.

import { bytes, capital, count, latency, plural, rate, rounded, sentence } from "../format.js";
import { get } from "../store/api.js";
import { live, poll } from "../store/live.js";
import { chart } from "../ui/chart.js";
import { barSegment, card, cardBody, dot, facts, figures, pageHead, prose, timeAgo } from "../ui/content.js";
import { button } from "../ui/controls.js";
import { deliveriesCard } from "../ui/deliveries.js";
import { h, patch } from "../ui/dom.js";
import { liveView, SERVER_TONES, verdict } from "../ui/health.js";
import { icon } from "../ui/icons.js";
import { emptyState, failed, loading } from "../ui/states.js";
import { jobProgress, startJob } from "./maintenance.js";

/** @import { ChartSpec } from "../ui/chart.js" */

const EVENTS_SHOWN = 50;
const EVENT_LOOKS = /** @type {const} */ ({
  info: { tone: "plain", picture: "info" },
  warning: { tone: "warn", picture: "warning" },
  error: { tone: "bad", picture: "error" },
});

/** @type {ChartSpec[]} */
const CHARTS = [
  {
    title: "Throughput",
    series: [
      { name: "In", tone: "accent", value: (sample) => sample.bytes_in_per_second },
      { name: "Out", tone: "second", value: (sample) => sample.bytes_out_per_second },
    ],
    format: rate,
    least: 1024,
    binary: true,
  },
  {
    title: "Latency",
    series: [{ name: "Mean", tone: "accent", value: (sample) => sample.mean_latency_seconds }],
    format: latency,
    least: 0.01,
  },
  {
    title: "Requests and errors",
    series: [
      { name: "All", tone: "accent", value: (sample) => sample.requests_per_second },
      { name: "Errors", tone: "bad", rare: true, value: (sample) => sample.errors_per_second },
    ],
    format: (value) => `${rounded(value)}/s`,
    least: 1,
  },
];

/** One mark for each server. @param {Server[]} servers */
function fleet(servers) {
  const marks = servers.map(({ id, state }) =>
    h("i", { "data-tone": SERVER_TONES[state], title: `Server ${id}: ${state}` }),
  );
  const up = servers.filter(({ state }) => state !== "down").length;
  const caption = h("small", {}, `${up} of ${plural(servers.length, "server")} up`);
  return h("a", { class: "fleet", href: "#/servers" }, h("span", {}, marks), caption);
}

/** @param {Status} status */
function verdictCard(status) {
  const { word, tone, icon: picture } = verdict();
  const repair = status.jobs.find((job) => job.kind === "repair" && job.running);
  const advice =
    status.advice.length > 0 &&
    h(
      "ul",
      {},
      status.advice.map((line) => h("li", {}, prose(sentence(line)))),
    );
  const remedies =
    status.health !== "ok" &&
    h(
      "div",
      { class: "row" },
      !repair &&
        button("Repair now", () => startJob("repair"), {
          look: "primary",
        }),
      h("a", { class: "button", href: "#/maintenance" }, "See the objects at risk"),
    );
  const progress = remedies && repair && h("div", { class: "job-progress" }, jobProgress(repair, "Repairing"));
  const summary = `${live.failure ? "When last seen: " : ""}${sentence(status.summary)}`;
  return h(
    "section",
    { class: "card verdict", "data-tone": tone, "aria-label": "Health" },
    icon(picture),
    h("div", {}, h("h2", {}, word), h("p", {}, prose(summary))),
    fleet(status.servers),
    (advice || remedies) && h("div", { class: "advice" }, advice, progress, remedies),
  );
}

/** @param {Status} status */
function headlineFigures({ objects, bytes: size, layout, codec, parity, tolerance, chunks }) {
  const weak = parity.achieved < parity.intended;
  const zones = tolerance.zones > 0 ? `or ${plural(tolerance.zones, "whole zone")}` : "with nothing lost";
  const harmed = chunks.degraded + chunks.lost > 0;
  return figures([
    { name: "Stored", value: bytes(size.logical), note: `in ${plural(objects, "object")}` },
    {
      name: "Protection",
      value: layout,
      note: weak ? `${codec}, parity ${parity.achieved} of ${parity.intended}` : codec,
    },
    {
      name: "May still fail",
      value: plural(tolerance.servers, "server"),
      note: chunks.lost > 0 ? "too many have failed" : zones,
      tone: chunks.lost > 0 ? "bad" : weak ? "warn" : undefined,
    },
    {
      name: "Chunks",
      value: count(chunks.total),
      note: harmed ? `${count(chunks.degraded)} degraded, ${count(chunks.lost)} lost` : "none degraded or lost",
    },
  ]);
}

/** @param {Status} status */
function capacityCard({ bytes: { logical, stored, garbage, available, usable } }) {
  const whole = Math.max(1, stored + available);
  const data = Math.min(logical, Math.max(0, stored - garbage));
  /** @type {[string, number, Tone][]} */
  const parts = [
    ["Objects", data, "accent"],
    ["Parity and overhead", Math.max(0, stored - garbage - data), "second"],
    ["Garbage", garbage, "warn"],
  ];
  const segments = parts.map(([, size, tone]) => size > 0 && barSegment(size / whole, tone));
  return card(
    { title: "Capacity", about: `${bytes(stored)} used of ${bytes(stored + available)}` },
    cardBody(
      h("div", { class: "bar thick" }, segments),
      facts([
        ...parts.map(([name, size, tone]) => /** @type {[Child, Child]} */ ([[dot(tone), name], bytes(size)])),
        [[dot("plain"), "Free, raw"], bytes(available)],
        ["Room for objects", bytes(usable)],
      ]),
    ),
  );
}

/** @param {StoreEvent[]} events */
function eventList(events) {
  if (events.length === 0) {
    return emptyState({
      icon: "pulse",
      title: "Nothing has happened yet",
      text: "Failures, repairs and changes appear here.",
    });
  }
  const lines = events.map(({ at, severity, message }) => {
    const { tone, picture } = EVENT_LOOKS[severity];
    return h("li", { "data-tone": tone }, icon(picture), h("p", {}, prose(capital(message))), timeAgo(at));
  });
  return h("ol", { class: "events", tabindex: 0, "aria-label": "Events" }, lines);
}

/** @param {Route} route */
export function overviewPage({ signal }) {
  const charts = CHARTS.map(chart);
  const events = h("div", {}, loading());
  const update = async () => {
    try {
      const [traffic, recent] = await Promise.all([get("traffic"), get(`events?limit=${EVENTS_SHOWN}`)]);
      for (const each of charts) each.show(traffic.samples);
      patch(events, eventList(recent.items));
    } catch (error) {
      patch(events, failed(error, update));
    }
  };
  poll(signal, update);
  return [
    pageHead({ title: "Overview" }),
    liveView(signal, (status) => [verdictCard(status), headlineFigures(status), deliveriesCard(status.rules)]),
    h(
      "div",
      { class: "columns" },
      charts.map(({ element }) => element),
    ),
    h(
      "div",
      { class: "split level" },
      liveView(signal, capacityCard),
      card({ title: "Recent events", about: "What this gateway has seen since it started" }, events),
    ),
  ];
}
