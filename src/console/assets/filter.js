// Finding a text in rows, and marking where it is.

import { element } from "./dom.js";

const MAX_MARKS = 100;

/**
 * Case does not count. Nor does the white space around JSON's punctuation, which the console adds to what it shows.
 * @param {string | undefined} text
 * @param {boolean} isJson
 */
export function patternOf(text, isJson) {
  if (!text) return undefined;
  const literal = text.replaceAll(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(isJson ? literal.replaceAll(/\s*([:,])\s*/g, "\\s*$1\\s*") : literal, "i");
}

/**
 * A match may span several of the element's texts, such as a key and its value.
 * @param {HTMLElement} shown
 * @param {RegExp} pattern
 */
export function markMatches(shown, pattern) {
  const matches = [...shown.textContent.matchAll(new RegExp(pattern, "gi"))].slice(0, MAX_MARKS);
  const [walker, texts] = [document.createTreeWalker(shown, NodeFilter.SHOW_TEXT), /** @type {Text[]} */ ([])];
  while (walker.nextNode()) texts.push(/** @type {Text} */ (walker.currentNode));
  let start = 0;
  for (const text of texts) {
    const { length } = text;
    for (const match of matches.toReversed()) {
      const [from, to] = [Math.max(match.index - start, 0), Math.min(match.index + match[0].length - start, length)];
      if (from >= to) continue;
      text.splitText(to);
      const found = text.splitText(from);
      found.replaceWith(element("mark", "", found.data));
    }
    start += length;
  }
}
