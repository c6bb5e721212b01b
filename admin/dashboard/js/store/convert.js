// Between aws-cli's JSON and S3's XML, by the tables in shapes.js.
// What a shape does not know is an error in both directions. A filter that was dropped in silence would make a
// lifecycle rule delete more than its author meant.

import { element, fitsXml } from "./xml.js";

/** @typedef {"string" | "integer" | "boolean" | "date" | "status"} Scalar */
/** @typedef {Scalar | { fields: Map<string, Field> }} Shape an object's fields are by their keys in JSON */
/** @typedef {{ xml: string, shape: Shape, list?: "repeated" | "wrapped" }} Field with `list`, `xml` names one item */

/** A date as aws-cli takes it. One with no time or zone is at midnight or in UTC. */
const DATE = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d:\d\d(?:\.\d+)?)(Z|[+-]\d\d:\d\d)?)?$/;

/** @param {unknown} value */
function dateText(value) {
  const [, day, time = "00:00:00", zone = "Z"] = (typeof value === "string" && DATE.exec(value)) || [];
  return day && `${day}T${time}${zone}`;
}

/** @param {string} text */
function integerOf(text) {
  if (!Number.isSafeInteger(Number(text))) throw new Error(`${text} is too large for the dashboard; use aws-cli`);
  return Number(text);
}

/**
 * `write` gives undefined for a value of another type.
 * @type {Record<Scalar, { wanted: string, write: (value: unknown) => string | undefined, read: (text: string) => unknown }>}
 */
const SCALARS = {
  string: { wanted: "a string", write: (it) => (typeof it === "string" ? it : undefined), read: String },
  integer: {
    wanted: "a whole number",
    write: (it) => (Number.isSafeInteger(it) ? `${it}` : undefined),
    read: integerOf,
  },
  boolean: {
    wanted: "true or false",
    write: (it) => (typeof it === "boolean" ? `${it}` : undefined),
    read: (text) => text === "true",
  },
  date: { wanted: 'a date, such as "2030-01-31"', write: dateText, read: String },
  status: {
    wanted: '"Enabled" or "Disabled"',
    write: (it) => (it === "Enabled" || it === "Disabled" ? it : undefined),
    read: String,
  },
};

/** @param {unknown} value @returns {value is Record<string, unknown>} */
export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** @param {string} place @param {string} wanted */
const mistyped = (place, wanted) => new Error(`${place ? `\`${place}\`` : "the JSON"} must be ${wanted}`);

/**
 * The element for a JSON value. Keys that are `undefined` are left out, as JSON.stringify leaves them out.
 * @param {string} name @param {Shape} shape @param {unknown} value
 * @param {string} place the way to the value, such as `Rules[0].Filter`, for errors
 * @returns {Element}
 */
export function toXml(name, shape, value, place = "") {
  if (typeof shape === "string") {
    const text = SCALARS[shape].write(value);
    if (text === undefined) throw mistyped(place, SCALARS[shape].wanted);
    // The store would take it, and the dashboard could then not read the setting.
    if (!fitsXml(text)) throw mistyped(place, "free of control characters");
    return element(name, text);
  }
  if (!isObject(value)) throw mistyped(place, "an object");
  const children = Object.entries(value).flatMap(([key, inner]) => {
    if (inner === undefined) return [];
    const here = place ? `${place}.${key}` : key;
    const field = shape.fields.get(key);
    if (!field) {
      const known = [...shape.fields.keys()].join(", ") || "none";
      throw new Error(`\`${here}\` is not a known key. The keys there are: ${known}`);
    }
    if (!field.list) return [toXml(field.xml, field.shape, inner, here)];
    if (!Array.isArray(inner)) throw mistyped(here, "a list");
    const items = inner.map((item, index) => toXml(field.xml, field.shape, item, `${here}[${index}]`));
    return field.list === "wrapped" ? [element(key, ...items)] : items;
  });
  return element(name, ...children);
}

/** The JSON value of an element. @param {Shape} shape @param {Element} source @returns {any} */
export function fromXml(shape, source) {
  if (typeof shape === "string") return SCALARS[shape].read(source.textContent ?? "");
  /** @type {Record<string, any>} */
  const value = {};
  for (const child of source.children) {
    const found = [...shape.fields].find(
      ([key, { xml, list }]) => (list === "wrapped" ? key : xml) === child.localName,
    );
    if (!found)
      throw new Error(`the dashboard does not know <${child.localName}> in <${source.localName}>; use aws-cli`);
    const [key, { shape: inner, list }] = found;
    if (list === "wrapped") value[key] = [...child.children].map((item) => fromXml(inner, item));
    else if (list === "repeated") value[key] = [...(value[key] ?? []), fromXml(inner, child)];
    else value[key] = fromXml(inner, child);
  }
  return value;
}
