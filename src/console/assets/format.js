// Showing bytes as JSON, text or hex.

import { element } from "./dom.js";

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{},:]|[^\s"[\]{},:]+/g;
const LINE_LENGTH = 100;
/** A message with more is shown as it is, since each token would be an element. */
const MAX_TOKENS = 2000;
export const MAX_CHARACTERS = 50_000;
const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));

/** @typedef {"json" | "text" | "hex"} View */

/**
 * @param {string} contentType
 * @param {boolean} isJson
 * @returns {View} Lines are found by their bytes, which does not work in UTF-16.
 */
export function usualView(contentType, isJson) {
  if (isJson) return "json";
  return /^text\/|json|xml/i.test(contentType) && !/utf-16/i.test(contentType) ? "text" : "hex";
}

/** @param {string} contentType A charset that the browser does not know is read as UTF-8. */
export function decoderFor(contentType) {
  try {
    return new TextDecoder(contentType.match(/charset="?([\w-]+)/i)?.[1]);
  } catch {
    return new TextDecoder();
  }
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB` : `${bytes} B`;
}

/**
 * Works on the text, since parsing would round large numbers.
 * @param {string} page A JSON array.
 * @returns {string[]} The text of each element.
 */
export function elementsOf(page) {
  const elements = [];
  for (let [at, start, depth, isInString] = [1, 1, 0, false]; at < page.length; at++) {
    const character = page[at];
    if (isInString) {
      if (character === "\\") at++;
      else if (character === '"') isInString = false;
    } else if (character === '"') isInString = true;
    else if (character === "[" || character === "{") depth++;
    else if (depth > 0) depth -= Number(character === "]" || character === "}");
    else if ((character === "," || character === "]") && at > start) {
      elements.push(page.slice(start, at));
      start = at + 1;
    }
  }
  return elements;
}

/**
 * Some encoders escape all that is not ASCII. Only what is visible is decoded, so that nothing is hidden.
 * @param {string} token A JSON string.
 */
const readable = (token) =>
  token.replaceAll(/\\\\|\\u[dD][89abAB]\p{AHex}{2}\\u\p{AHex}{4}|\\u\p{AHex}{4}/gu, (escape) => {
    const character = JSON.parse(`"${escape}"`);
    return /^[^\p{C}\p{Z}"\\]$/u.test(character) ? character : escape;
  });

/** @param {string} json */
export function asJson(json) {
  const tokens = json.length > MAX_CHARACTERS ? undefined : (json.match(TOKENS) ?? []);
  if (!tokens || tokens.length > MAX_TOKENS) return element("div", "", json);
  const [shown, text] = [element("div", ""), tokens.join("")];
  let [depth, pending] = [0, ""];
  /** @param {string} otherwise */
  const lineBreak = (otherwise) => (text.length > LINE_LENGTH ? `\n${"  ".repeat(Math.min(depth, 32))}` : otherwise);
  tokens.forEach((token, at) => {
    const [opens, closes] = ["[{".includes(token), "]}".includes(token)];
    depth += Number(opens) - Number(closes);
    if (closes && !"[{".includes(tokens[at - 1])) pending += lineBreak("");
    if (token.startsWith('"')) {
      shown.append(pending, element("span", tokens[at + 1] === ":" ? "key" : "string", readable(token)));
      pending = "";
    } else pending += token;
    if (opens && !"]}".includes(tokens[at + 1])) pending += lineBreak("");
    pending += token === "," ? lineBreak(" ") : token === ":" ? " " : "";
  });
  shown.append(pending);
  return shown;
}

/** @param {Uint8Array} bytes */
export const hexDigits = (bytes) => Array.from(bytes, (byte) => HEX[byte]).join(" ");

/**
 * @param {Uint8Array} bytes
 * @param {number} start The position of the first.
 */
export function asHex(bytes, start) {
  let text = "";
  for (let at = 0; at < bytes.length; at += 16) {
    const row = [...bytes.subarray(at, at + 16)];
    const digits = hexDigits(bytes.subarray(at, at + 16));
    const letters = row.map((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".")).join("");
    text += `${(start + at).toString(16).padStart(8, "0")}  ${digits.padEnd(47)}  ${letters}\n`;
  }
  return element("div", "hex", text);
}

/** @param {string} text Such as `de ad be ef`. */
export function fromHex(text) {
  const digits = text.replaceAll(/\s/g, "");
  if (!/^([0-9a-f]{2})+$/i.test(digits)) throw new Error("write pairs of hex digits, or show the stream as text");
  return Uint8Array.from(digits.match(/../g) ?? [], (pair) => parseInt(pair, 16));
}
