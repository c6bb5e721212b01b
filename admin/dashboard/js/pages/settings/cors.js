// CORS rules: their table and their form.

import { words } from "../../format.js";
import { lines } from "../../ui/content.js";
import { checkField, textField } from "../../ui/controls.js";
import { h } from "../../ui/dom.js";

const METHODS = ["GET", "HEAD", "PUT", "POST", "DELETE"];

/** @param {string[]} origins */
const originLines = (origins) => lines(origins.map((origin) => h("code", {}, origin)));

/** @type {import("./rules.js").RuleKind} */
export const CORS = {
  name: "cors",
  title: "CORS",
  about: "Rules that let pages on other sites call this bucket from a browser.",
  command: "put-bucket-cors",
  list: "CORSRules",
  empty: { CORSRules: [] },
  columns: [
    { title: "Origins", cell: (rule) => originLines(rule.AllowedOrigins) },
    { title: "Methods", cell: (rule) => rule.AllowedMethods.join(", ") },
    { title: "Headers", look: "optional", cell: (rule) => rule.AllowedHeaders?.join(", ") },
  ],
  fields: () => [
    textField(
      "Origins",
      { name: "origins", required: true, placeholder: "https://app.example.com" },
      "Separated by commas. * is any origin.",
    ),
    h(
      "div",
      { class: "choices", role: "group", "aria-label": "Methods" },
      METHODS.map((name) => checkField(name, { name, checked: name === "GET" })),
    ),
    textField("Request headers", { name: "headers", value: "*" }),
    textField("Headers that pages may read", { name: "exposed", value: "ETag" }),
  ],
  build: (values) => ({
    AllowedOrigins: words(values.origins ?? ""),
    AllowedMethods: METHODS.filter((method) => values[method]),
    AllowedHeaders: words(values.headers ?? ""),
    ExposeHeaders: words(values.exposed ?? ""),
  }),
};
