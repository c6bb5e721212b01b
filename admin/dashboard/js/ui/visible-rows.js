// The body of a long table, of which only the rows in or near the window exist.

import { h } from "./dom.js";

/** Rows beyond each edge of the window, so that scrolling and the Tab key find them ready. */
const MARGIN_ROWS = 15;

/**
 * A row that stays in view keeps its element, and with it the focus.
 * @template T
 * @param {number} height of every row, in pixels
 * @param {(item: T) => string} identify equal for items that look the same
 * @param {(item: T) => HTMLElement} build
 */
export function visibleRows(height, identify, build) {
  const [above, below] = [h("tr", { "aria-hidden": "true" }), h("tr", { "aria-hidden": "true" })];
  const element = h("tbody", {}, above, below);
  /** @type {Map<string, HTMLElement>} */
  let present = new Map();

  /** Gives the index after the last row that is drawn. @param {T[]} items */
  function draw(items) {
    const span = Math.ceil(innerHeight / height) + 2 * MARGIN_ROWS;
    const scrolledPast = Math.floor(-element.getBoundingClientRect().top / height);
    const first = Math.max(0, Math.min(scrolledPast - MARGIN_ROWS, items.length - span));
    const end = Math.min(items.length, first + span);
    const wanted = new Map(
      items.slice(first, end).map((item) => [identify(item), present.get(identify(item)) ?? build(item)]),
    );
    for (const [id, row] of present) if (!wanted.has(id)) row.remove();
    present = wanted;

    /** @type {HTMLElement} */
    let previous = above;
    for (const [offset, row] of [...wanted.values()].entries()) {
      if (previous.nextSibling !== row) previous.after(row);
      // Rows count from 1, and the first is the head.
      row.ariaRowIndex = String(first + offset + 2);
      previous = row;
    }
    above.style.height = `${first * height}px`;
    below.style.height = `${(items.length - end) * height}px`;
    return end;
  }

  return { element, draw };
}
