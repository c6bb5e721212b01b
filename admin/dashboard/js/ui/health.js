// The words, colours and icons for states of health, so that every page uses the same ones.

import { live, refresh, watch } from "../store/live.js";
import { h, patch } from "./dom.js";
import { failed, loading } from "./states.js";

/** @import { IconName } from "./icons.js" */

/** @type {Record<Server["state"], Tone>} */
export const SERVER_TONES = { up: "good", down: "bad", draining: "warn", drained: "plain" };

/** The state of the store in a word or two. @returns {{ word: string, tone: Tone, icon: IconName }} */
export function verdict() {
  const { status, failure } = live;
  if (failure || !status) return { word: failure ? "Unknown" : "Checking", tone: "plain", icon: "exposed" };
  if (status.health === "lost") return { word: "Data unreadable", tone: "bad", icon: "broken" };
  if (status.health === "degraded") return { word: "Degraded", tone: "warn", icon: "exposed" };
  if (status.parity.intended === 0) return { word: "Unprotected", tone: "warn", icon: "exposed" };
  return { word: "Healthy", tone: "good", icon: "safe" };
}

/**
 * A part of a page that is drawn afresh from each status.
 * @param {AbortSignal} signal @param {(status: Status) => Child} draw
 */
export function liveView(signal, draw) {
  const element = h("div", { class: "stack" });
  watch(signal, () => {
    const { status, failure } = live;
    patch(element, status ? draw(status) : h("div", { class: "card" }, failure ? failed(failure, refresh) : loading()));
  });
  return element;
}
