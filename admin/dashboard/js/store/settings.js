// Reading and changing a bucket's settings through S3, as the JSON that aws-cli uses.

import { ApiError } from "./api.js";
import { fromXml, isObject, toXml } from "./convert.js";
import { s3, withChecksum } from "./s3.js";
import { SETTINGS } from "./shapes.js";
import { parse, serialise } from "./xml.js";

/** @import { Setting, SettingName } from "./shapes.js" */

/** A setting or a part of one. shapes.js says which keys it has. @typedef {Record<string, any>} Json */

/** S3's reply, or null if the bucket has no such setting. @param {string} bucket @param {string} name */
const stored = (bucket, name) =>
  s3("GET", bucket, { [name]: "" }).catch((error) => {
    if (error instanceof ApiError && error.status === 404) return null;
    throw error;
  });

/** @param {string} bucket @param {SettingName} name @returns {Promise<Json | null>} */
export async function readSetting(bucket, name) {
  /** @type {Setting} */
  const { shape, headers = {} } = SETTINGS[name];
  const reply = await stored(bucket, name);
  if (!reply) return null;
  const value = fromXml(shape, parse(await reply.text()));
  for (const [key, header] of Object.entries(headers)) {
    const given = reply.headers.get(header.name);
    if (given !== null && given !== header.usual) value[key] = given;
  }
  return value;
}

/**
 * Takes what `aws s3api put-bucket-…` takes, and also what `get-bucket-…` prints, which may be inside one more key.
 * @param {string} bucket @param {SettingName} name @param {unknown} value
 */
export async function writeSetting(bucket, name, value) {
  /** @type {Setting} */
  const { root, shape, headers: asHeaders = {} } = SETTINGS[name];
  const bare = isObject(value) && Object.keys(value).join() === root ? value[root] : value;
  if (!isObject(bare)) throw new Error("the JSON must be an object");
  const body = { ...bare };
  /** @type {Record<string, string>} */
  const headers = {};
  for (const [key, header] of Object.entries(asHeaders)) {
    if (body[key] !== undefined) headers[header.name] = String(body[key]);
    delete body[key];
  }
  await s3("PUT", bucket, { [name]: "" }, { body: serialise(toXml(root, shape, body)), headers });
}

/** @param {string} bucket @param {SettingName | "policy"} name */
export async function removeSetting(bucket, name) {
  // S3 has no operation that deletes a bucket's event rules.
  await (name === "notification" ? writeSetting(bucket, name, {}) : s3("DELETE", bucket, { [name]: "" }));
}

/** @param {string} bucket @returns {Promise<Json | null>} */
export const readPolicy = async (bucket) => (await stored(bucket, "policy"))?.json() ?? null;

/**
 * Fails if someone has changed a setting since it was shown. S3 has no conditional write for settings, so this leaves
 * a moment open, in place of as long as a page stays open.
 * @param {string} bucket @param {SettingName | "policy"} name @param {Json | null} shown
 */
export async function requireUnchanged(bucket, name, shown) {
  const now = await (name === "policy" ? readPolicy(bucket) : readSetting(bucket, name));
  if (JSON.stringify(now) !== JSON.stringify(shown))
    throw new Error("this setting has changed since the page was loaded; load it again");
}

/** @param {string} bucket @param {string} text */
export const writePolicy = (bucket, text) => s3("PUT", bucket, { policy: "" }, withChecksum(text));

/** Whether the bucket's policy or its ACL lets everyone in. Objects' own ACLs do not count. @param {string} bucket */
export const isPublic = async (bucket) => (await readSetting(bucket, "policyStatus"))?.IsPublic === true;

/** @param {string} bucket @param {"Enabled" | "Suspended"} Status */
export const setVersioning = (bucket, Status) => writeSetting(bucket, "versioning", { Status });
