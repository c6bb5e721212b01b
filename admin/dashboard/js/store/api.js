// Requests to the admin API.

import { query } from "../links.js";

/** A page on another origin cannot add this header, so the server requires it of every change made with the cookie. */
export const CSRF_HEADER = { "X-Tomos-Dashboard": "1" };
export const UNREACHABLE = "The server did not answer. Check that `tomos serve` is running";

/** Fires `ended` when the server no longer accepts the cookie. */
export const sessionEvents = new EventTarget();

/** A request that was not carried out. Status 0 means that no answer came. */
export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The error that a reply stands for. @param {number} status @param {string} body */
export function errorFromReply(status, body) {
  if (status === 401) sessionEvents.dispatchEvent(new Event("ended"));
  try {
    return new ApiError(status, JSON.parse(body).error.message);
  } catch {
    return new ApiError(status, `The server answered with status ${status}`);
  }
}

/**
 * @param {string} method @param {string} path relative to /api/v1/
 * @param {{ body?: string, headers?: Record<string, string>, signal?: AbortSignal }} options
 */
export async function request(method, path, { body, headers, signal } = {}) {
  const response = await fetch(`/api/v1/${path}`, {
    method,
    body,
    signal,
    headers: { ...CSRF_HEADER, ...headers },
  }).catch(() => {
    throw new ApiError(0, UNREACHABLE);
  });
  if (!response.ok) throw errorFromReply(response.status, await response.text());
  return response;
}

/** @param {string} path @param {AbortSignal} [signal] @returns {Promise<any>} */
export const get = async (path, signal) => (await request("GET", path, { signal })).json();

/** @param {string} method @param {string} path @param {object} [value] @returns {Promise<any>} */
export async function send(method, path, value) {
  const options = value && { body: JSON.stringify(value), headers: { "Content-Type": "application/json" } };
  const response = await request(method, path, options);
  return response.status === 204 ? undefined : response.json();
}

/** A reader of a list's pages. @param {string} path @returns {(after: string | undefined) => Promise<Page<any>>} */
export const pages = (path) => (after) => get(path + query({ after }));

/** A path whose variable parts are escaped. @param {TemplateStringsArray} fixed @param {string[]} variable */
export const path = (fixed, ...variable) => String.raw(fixed, ...variable.map(encodeURIComponent));
