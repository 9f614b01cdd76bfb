// JSON that keeps every number as it was written. A double would round an id above 2^53.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const MARK = `number-${crypto.getRandomValues(new Uint32Array(4)).join("")}:`;
const MARKED = new RegExp(`"${MARK}([^"]*)"`, "g");

/** Characters that are unseen, or that reorder the text around them. */
export const UNSEEN =
  /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2060\u2066-\u2069\ufeff\u{e0000}-\u{e007f}]/gu;

class WrittenNumber extends Number {
  #source;
  constructor(source) {
    super(source);
    this.#source = source;
  }
  toJSON() {
    return MARK + this.#source;
  }
}

export function parse(text) {
  const plain = JSON.parse(text);
  const keeps = (token) => token[0] === '"' || String(Number(token)) === token;
  const marked = text.replace(TOKEN, (token) => (keeps(token) ? token : `"${MARK}${token}"`));
  if (marked.length === text.length) return plain;
  return JSON.parse(marked, (_, value) =>
    typeof value === "string" && value.startsWith(MARK) ? new WrittenNumber(value.slice(MARK.length)) : value,
  );
}

export function stringify(value, indent) {
  const escape = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, indent)
    .replace(MARKED, "$1")
    .replace(UNSEEN, (found) => found.split("").map(escape).join(""));
}

/** Read what a person typed. `what` names the field in the error. */
export function parseTyped(text, what) {
  try {
    return parse(text);
  } catch (error) {
    throw new Error(`${what} must be valid JSON. ${error.message}`);
  }
}

export const asText = (value, indent = 2) => (typeof value === "string" ? value : stringify(value, indent));
