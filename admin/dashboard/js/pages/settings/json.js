// Reading the JSON that users type or paste.
//
// What copying adds is dropped: a byte-order mark, no-break spaces between values, a Markdown fence. Strings are never
// changed. Anything else that is not JSON is refused with its line. So is a repeated key, because JSON.parse would keep
// the last in silence, and a lifecycle rule that lost a filter would delete too much.

import { reason } from "../../format.js";

/** A string, a run of space, a bare word, or any one character. In JavaScript, `\s` has the byte-order mark too. */
const TOKENS = /"(?:[^"\\\n]|\\.)*"|[\s\u200b]+|[^\s\u200b"{}[\],:]+|./g;
const SPACE = /^[\s\u200b]/;
const STRING = /^".*"$/s;
const OTHER_JSON = /^([{}[\],:]|true|false|null|-?\d[\d.eE+-]*)$/;
const FENCED = /^(\s*)```\w*(.*)```\s*$/s;

/** Why a token cannot stand where it does, if it cannot. @param {string} token @param {string} previous */
function mistakeIn(token, previous) {
  if (previous === "," && (token === "}" || token === "]")) return `remove the comma before \`${token}\``;
  if (STRING.test(token)) return token.includes("\t") ? "write a tab in a string as `\\t`" : undefined;
  if (OTHER_JSON.test(token)) return undefined;
  if (token === '"') return "a string is not closed";
  if (/^(\/[/*]|#)/.test(token)) return "remove the comment";
  if (/^['‘’“”„]/.test(token)) return 'use straight double quotes, `"`';
  return `\`${token.slice(0, 40)}\` is not a number, and text needs double quotes`;
}

/** The text with plain spaces between its tokens. Each token stays on its line. @param {string} typed */
function tidied(typed) {
  /** The keys so far of each object that is open. @type {Set<string>[]} */
  const open = [];
  let [line, previous] = [1, ""];
  return typed.replace(FENCED, "$1$2").replace(TOKENS, (token) => {
    if (SPACE.test(token)) {
      line += token.split("\n").length - 1;
      return token.replace(/[^\n]/g, " ");
    }
    const mistake = mistakeIn(token, previous);
    if (mistake) throw new Error(`This is not JSON. Line ${line}: ${mistake}`);
    if (token === "{") open.push(new Set());
    if (token === "}") open.pop();
    if (token === ":" && STRING.test(previous)) {
      if (open.at(-1)?.has(previous)) throw new Error(`Line ${line}: the key \`${previous}\` appears twice`);
      open.at(-1)?.add(previous);
    }
    previous = token;
    return token;
  });
}

/** The value, and its text as strict JSON. @param {string} typed @returns {{ value: any, text: string }} */
export function readJson(typed) {
  const text = tidied(typed);
  try {
    return { value: JSON.parse(text), text };
  } catch (error) {
    throw new Error(`This is not JSON. ${reason(error)}`);
  }
}
