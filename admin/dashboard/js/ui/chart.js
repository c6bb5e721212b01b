// A small chart of recent samples. Pointing at it shows the values of that moment.

import { span } from "../format.js";
import { dot } from "./content.js";
import { h, patch, svg } from "./dom.js";

/**
 * @typedef {{ name: string, tone: Tone, value: (sample: Sample) => number | null, rare?: boolean }} Series a rare one
 * has no line at zero
 */
/**
 * @typedef {{ title: string, series: Series[], format: (value: number) => string, least: number, binary?: boolean }}
 * ChartSpec
 */

const SHORTEST_WINDOW_SECONDS = 60;
const SIZE = 100;

/** A round number for the top of the axis. @param {number} peak @param {boolean} binary */
function ceiling(peak, binary) {
  if (binary) return 2 ** Math.ceil(Math.log2(peak));
  const magnitude = 10 ** Math.floor(Math.log10(peak));
  return magnitude * ([1, 2, 5].find((step) => step * magnitude >= peak) ?? 10);
}

/** The unbroken runs of a series, as points. @param {([number, number] | null)[]} points */
function runs(points) {
  /** @type {[number, number][][]} */
  const all = [[]];
  for (const point of points) {
    if (point) all.at(-1)?.push(point);
    else all.push([]);
  }
  return all.filter((run) => run.length > 0);
}

/** @param {[number, number][]} run */
function trace(run) {
  const line = `M${run.map(([x, y]) => `${x.toFixed(2)} ${y.toFixed(2)}`).join("L")}h0`;
  return [
    svg("path", { class: "area", d: `${line}V${SIZE}H${run[0]?.[0]}z` }),
    svg("path", { class: "line", d: line }),
  ];
}

/** @param {ChartSpec} subject `least` is the lowest that the top of the axis may be */
export function chart({ title, series, format, least, binary = false }) {
  const element = h("section", { class: "card chart" });
  /** @type {Sample[]} */
  let samples = [];
  /** @type {number | null} how far across the plot the pointer is */
  let pointer = null;

  /** @param {PointerEvent} event */
  function point(event) {
    const box = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
    pointer = event.type === "pointerleave" ? null : ((event.clientX - box.left) / box.width) * SIZE;
    draw();
  }

  function draw() {
    const end = samples.at(-1)?.at ?? 0;
    const seconds = Math.max(SHORTEST_WINDOW_SECONDS, end - (samples[0]?.at ?? 0));
    const x = (/** @type {Sample} */ sample) => SIZE * (1 - (end - sample.at) / seconds);
    const top = ceiling(Math.max(least, ...series.flatMap(({ value }) => samples.map((s) => value(s) ?? 0))), binary);
    const pointed = samples.find((sample) => pointer !== null && x(sample) >= pointer);
    const current = pointed ?? samples.at(-1);

    const readings = series.map(({ name, tone, value }) => {
      const reading = current ? value(current) : null;
      return h(
        "div",
        {},
        h("dt", { class: "joined" }, dot(tone), name),
        h("dd", {}, reading === null ? "–" : format(reading)),
      );
    });
    const lines = series.map(({ tone, value, rare }) => {
      const points = samples.map((sample, index) => {
        if (rare && !samples.slice(Math.max(0, index - 1), index + 2).some(value)) return null;
        const y = value(sample);
        return y === null ? null : /** @type {[number, number]} */ ([x(sample), SIZE * (1 - y / top)]);
      });
      return svg("g", { "data-tone": tone }, runs(points).map(trace));
    });
    const picture = svg(
      "svg",
      {
        viewBox: `0 0 ${SIZE} ${SIZE}`,
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": `${title}, last ${span(seconds)}`,
      },
      svg("path", { class: "grid", d: `M0 0h${SIZE}M0 ${SIZE / 2}h${SIZE}M0 ${SIZE}h${SIZE}` }),
      lines,
      pointed && svg("path", { class: "cursor", d: `M${x(pointed)} 0v${SIZE}` }),
    );
    const when = pointed ? new Date(pointed.at * 1000).toLocaleTimeString() : "now";
    patch(
      element,
      h("h2", {}, title),
      h("dl", { class: "readings" }, readings),
      h("div", { class: "plot", onpointermove: point, onpointerleave: point }, h("small", {}, format(top)), picture),
      h("div", { class: "spread" }, h("small", {}, `${span(seconds)} ago`), h("small", {}, when)),
    );
  }

  draw();
  return {
    element,
    /** @param {Sample[]} recent oldest first */
    show(recent) {
      samples = recent;
      draw();
    },
  };
}
