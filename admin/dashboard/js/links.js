// The addresses of the pages. Keys travel in the query, where a browser leaves `..` and `//` alone.

/** The parameters that have a value. @param {Record<string, string | undefined>} parameters */
export function query(parameters) {
  const given = Object.entries(parameters).flatMap(([name, value]) =>
    value === undefined ? [] : [`${name}=${encodeURIComponent(value)}`],
  );
  return given.length > 0 ? `?${given.join("&")}` : "";
}

/** @param {string} bucket @param {string} [prefix] */
export const folderLink = (bucket, prefix) =>
  `#/buckets/${encodeURIComponent(bucket)}${query({ prefix: prefix || undefined })}`;

/** @param {string} bucket */
export const settingsLink = (bucket) => `${folderLink(bucket)}/settings`;

/** @param {Target} target */
export const objectLink = ({ bucket, key, version }) => `${folderLink(bucket)}/object${query({ key, version })}`;

/** Shows a page, afresh if it is the current one. @param {string} [link] */
export function go(link = location.hash) {
  if (link === location.hash) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = link;
}
