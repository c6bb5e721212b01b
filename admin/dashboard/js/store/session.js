// Who is signed in. The cookie itself is out of a script's reach.

import { get, send } from "./api.js";

/** @type {Session | null} */
export let session = null;

/** Asks the server whether the browser's cookie is still good. */
export async function resume() {
  ({ session } = await get("login"));
}

/** @param {string} access_key @param {string} secret_key */
export async function signIn(access_key, secret_key) {
  ({ session } = await send("POST", "login", { access_key, secret_key }));
}

export async function signOut() {
  await send("POST", "logout");
  forget();
}

/** For when the server has ended the session. */
export function forget() {
  session = null;
}

/** Whether the session may see the cluster and other users. If not, it has only its own buckets and keys. */
export const isAdministrator = () => session?.administrator !== false;
