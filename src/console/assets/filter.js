// Finding a text in rows, and marking where it is.

import { element } from "./dom.js";

const MAX_MARKS = 100;

/**
 * Case does not count. Nor do JSON's escapes and the white space around its punctuation, since the console shows those
 * differently from how they are stored.
 * @param {string | undefined} text
 * @param {boolean} isJson
 */
export function patternOf(text, isJson) {
  if (!text) return undefined;
  const literal = text.replaceAll(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  if (!isJson) return new RegExp(literal, "i");
  const spaced = literal.replaceAll(/\s*([:,])\s*/g, "\\s*$1\\s*");
  return new RegExp(spaced.replaceAll(/["/]/g, "\\\\?$&").replaceAll(/[^ -~]|[<>&']/gu, spellingsOf), "i");
}

/**
 * Python's encoder escapes all that is not ASCII, and Go's escapes what means something in HTML.
 * @param {string} character
 */
function spellingsOf(character) {
  const escaped = [character.toLowerCase(), character.toUpperCase()].map((form) =>
    form.replaceAll(/[^]/g, (unit) => `\\\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`),
  );
  return `(?:${[character, ...escaped].join("|")})`;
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
