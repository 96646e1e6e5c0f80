// Shows JSON exactly. It is never parsed into values, which would round long numbers and drop
// repeated keys.

import { html, span } from "./dom.js";

/** A longer text is laid out without colours, which cost an element for each token. */
const MAX_COLOURED = 100_000;

/** Yields the start and the end of each token of valid JSON.
 * @param {string} text */
function* tokens(text) {
  const other = /[^\s"{}[\],:]+|\S/y;
  for (let start = 0, end = 0; start < text.length; start = end) {
    other.lastIndex = start;
    end = start + 1;
    if (text[start] === '"') {
      while (end < text.length && text[end] !== '"') end += text[end] === "\\" ? 2 : 1;
      end++;
    } else if (other.test(text)) {
      end = other.lastIndex;
    } else {
      continue;
    }
    yield [start, end];
  }
}

/** Splits a JSON array into the texts of its elements.
 * @param {string} text */
export function splitArray(text) {
  const elements = [];
  let [depth, from] = [0, 0];
  for (const [start, end] of tokens(text)) {
    const first = text[start];
    if (depth === 1 && ",]".includes(first)) elements.push(text.slice(from, start).trim());
    depth += Number("[{".includes(first)) - Number("]}".includes(first));
    if (depth === 1 && "[,".includes(first)) from = end;
  }
  return elements.filter(Boolean);
}

/** Indents JSON, and changes nothing but its white space.
 * @param {string} text */
export function jsonBlock(text) {
  const all = Array.from(tokens(text), ([start, end]) => text.slice(start, end));
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(depth)}`;
  const parts = all.map((token, at) => {
    const [before, after] = [all[at - 1], all[at + 1]];
    if (token === "{" || token === "[") {
      depth++;
      return after === "}" || after === "]" ? token : token + newLine();
    }
    if (token === "}" || token === "]") {
      depth--;
      return before === "{" || before === "[" ? token : newLine() + token;
    }
    if (token === ",") return token + newLine();
    if (token === ":") return ": ";
    if (text.length > MAX_COLOURED) return token;
    return span(after === ":" ? "key" : token.startsWith('"') ? "string" : "literal", token);
  });
  const content = text.length > MAX_COLOURED ? parts.join("") : parts;
  return html("pre", { class: "json", tabindex: 0 }, content);
}
