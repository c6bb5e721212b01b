// Doing one thing to many objects, a few at a time.

/**
 * What long work is given: a signal that stops it, and a way to say how far it is.
 * @typedef {{ signal: AbortSignal, report: (text: string) => void }} Progress
 */

/** This leaves some of a browser's six connections for the pages. */
const AT_ONCE = 4;

/**
 * Starts no more items after a failure or an abort, and settles only when those under way have ended.
 * @template T
 * @param {T[]} items @param {AbortSignal | undefined} signal @param {(item: T) => Promise<unknown>} action
 */
export async function inParallel(items, signal, action) {
  const queue = items.values();
  /** @type {unknown[]} */
  const failures = [];
  const work = async () => {
    for (const item of queue) {
      if (failures.length > 0) return;
      signal?.throwIfAborted();
      await action(item);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, () => work().catch((error) => failures.push(error))));
  if (failures.length > 0) throw failures[0];
}
