// Keeping the page up to date: one poll of the status, shared by everything that shows it.

import { get } from "./api.js";

const POLL_MS = 2000;
/** A server that hangs must not leave an old verdict on the screen. */
const STATUS_WAIT_MS = 15000;

/**
 * The last status that arrived, and what has gone wrong since.
 * @type {{ status: Status | null, at: number, failure: unknown }}
 */
export const live = { status: null, at: 0, failure: null };

const changes = new EventTarget();
let latest = 0;

/**
 * Runs `step` now and then regularly, while the tab is in view.
 * @param {AbortSignal} signal @param {() => Promise<unknown>} step
 */
export function poll(signal, step) {
  let busy = false;
  const run = async () => {
    if (busy) return;
    busy = true;
    await step().finally(() => (busy = false));
  };
  const runIfSeen = () => document.hidden || run();
  const timer = setInterval(runIfSeen, POLL_MS);
  document.addEventListener("visibilitychange", runIfSeen, { signal });
  signal.addEventListener("abort", () => clearInterval(timer));
  void run();
}

/** Reads the status now. */
export async function refresh() {
  const request = ++latest;
  const news = await get("status", AbortSignal.timeout(STATUS_WAIT_MS)).then(
    (status) => ({ status, at: Date.now() / 1000, failure: null }),
    (failure) => ({ failure }),
  );
  if (request !== latest) return;
  Object.assign(live, news);
  changes.dispatchEvent(new Event("change"));
}

/** Drops the status, and any reply still under way, so that the next user of this tab sees none of it. */
export function forgetStatus() {
  latest++;
  Object.assign(live, { status: null, at: 0, failure: null });
}

/** Calls `show` now and after each poll. @param {AbortSignal} signal @param {() => void} show */
export function watch(signal, show) {
  changes.addEventListener("change", show, { signal });
  show();
}
