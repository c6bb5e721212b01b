// What stands in for content that is absent, late or broken, and the lists that go through those states.

import { reason } from "../format.js";
import { prose } from "./content.js";
import { button } from "./controls.js";
import { fill, h, patch } from "./dom.js";
import { icon } from "./icons.js";

/** @import { IconName } from "./icons.js" */

/** @param {{ icon: IconName, title: string, text: string, tone?: Tone }} state @param {Child} [action] */
export function emptyState({ icon: picture, title, text, tone = "plain" }, action) {
  const content = [icon(picture), h("h3", {}, title), h("p", {}, prose(text)), action];
  return h("div", { class: "blank", "data-tone": tone }, content);
}

export const loading = () =>
  h("div", { class: "loading", role: "status" }, h("span", { class: "unseen" }, "Loading"), h("i"), h("i"), h("i"));

/** @param {unknown} error @param {() => unknown} retry */
export const failed = (error, retry) =>
  emptyState(
    { icon: "error", title: "This could not be loaded", text: reason(error), tone: "bad" },
    button("Try again", retry),
  );

/** A page, or a part of one, that shows what `build` makes once it is ready. @param {() => Promise<Child>} build */
export function deferred(build) {
  const element = h("div", { class: "stack" }, h("div", { class: "card" }, loading()));
  const load = async () => {
    try {
      fill(element, await build());
    } catch (error) {
      fill(element, h("div", { class: "card" }, failed(error, load)));
    }
  };
  void load();
  return element;
}

/**
 * A list that is read a page at a time.
 * @template T
 * @param {(after: string | undefined) => Promise<Page<T>>} read
 * @param {(items: T[]) => Child} draw
 */
export function pagedList(read, draw) {
  const element = h("div", {}, loading());
  /** @type {Page<T>} */
  let shown = { items: [], next: null };
  // Replies can overtake each other, and only the last request's may be shown.
  let latest = 0;

  function redraw() {
    const more =
      shown.next !== null && h("div", { class: "card-foot" }, button("Show more", extend, { look: "small" }));
    patch(element, draw(shown.items), more);
  }

  async function extend() {
    const request = ++latest;
    const page = await read(shown.next ?? undefined);
    if (request !== latest) return;
    shown = { items: [...shown.items, ...page.items], next: page.next };
    redraw();
  }

  async function reload() {
    const request = ++latest;
    try {
      const page = await read(undefined);
      if (request !== latest) return;
      shown = page;
      redraw();
    } catch (error) {
      if (request === latest) patch(element, failed(error, reload));
    }
  }

  void reload();
  return { element, reload, redraw };
}
