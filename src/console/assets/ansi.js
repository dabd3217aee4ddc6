// Terminal output as elements. Colours and weights become styles, and every other escape sequence is dropped.

import { element } from "./dom.js";

/** Control sequences, then strings such as titles and hyperlinks, then short sequences. Each may be cut off. */
// oxlint-disable-next-line no-control-regex
const ESCAPES = /\x1b(?:\[([0-?]*)[ -/]*([@-~]?)|[\]PX^_][^\x07\x1b\n]*(?:\x07|\x1b\\)?|[ -/]*[0-~]?)/g;
const PALETTE = [
  0x000000, 0xcd3131, 0x0dbc79, 0xe5c510, 0x2472c8, 0xbc3fbc, 0x11a8cd, 0xe5e5e5, 0x767676, 0xf14c4c, 0x23d18b,
  0xf5f543, 0x3b8eea, 0xd670d6, 0x29b8db, 0xffffff,
];
/** Each class, with the codes that turn it on and off. */
const EFFECTS = { bold: [1, 22], dim: [2, 22], italic: [3, 23], underline: [4, 24], inverse: [7, 27], strike: [9, 29] };

/** @typedef {{color?: number, background?: number, effects: string[]}} Style */

/** @type {Style} */
export const PLAIN = { effects: [] };

/** @param {string} text */
export const withoutEscapes = (text) => text.replaceAll(ESCAPES, "");

/**
 * A colour lasts until it is reset, which may be lines later.
 * @param {string} text
 * @param {Style} style
 */
export function styleAfter(text, style) {
  if (!text.includes("\x1b")) return style;
  return [...text.matchAll(ESCAPES)].reduce(apply, style);
}

/** @param {string} text */
export function asTerminal(text, style = PLAIN) {
  const shown = element("div", "");
  let at = 0;
  for (const escape of text.matchAll(ESCAPES)) {
    if (escape.index > at) shown.append(styled(text.slice(at, escape.index), style));
    [at, style] = [escape.index + escape[0].length, apply(style, escape)];
  }
  if (at < text.length) shown.append(styled(text.slice(at), style));
  return shown;
}

/**
 * @param {Style} before
 * @param {RegExpMatchArray} escape
 */
function apply(before, [, parameters, command]) {
  if (command !== "m" || /[<-?]/.test(parameters)) return before;
  let style = { ...before };
  const codes = parameters.split(";");
  while (codes.length) {
    const [code, ...details] = String(codes.shift()).split(":").map(Number);
    const layer = Math.floor(code / 10) % 2 ? "color" : "background";
    if (code === 0) style = { ...PLAIN };
    else if (code === 38 || code === 48 || code === 58) {
      const color = extendedColor(details.length ? details : codes.splice(0, codes[0] === "5" ? 2 : 4).map(Number));
      // The third is the colour of an underline, which is not shown.
      if (code !== 58) style[layer] = color;
    } else if (code >= 30 && code <= 49) style[layer] = code % 10 === 9 ? undefined : PALETTE[code % 10];
    else if (code >= 90 && code <= 107) style[layer] = PALETTE[8 + (code % 10)];
    else {
      style.effects = Object.entries(EFFECTS)
        .filter(([name, [on, off]]) => (code === on ? details[0] !== 0 : code !== off && style.effects.includes(name)))
        .map(([name]) => name);
    }
  }
  return style;
}

/** @param {number[]} codes Either 5 and one of 256 colours, or 2 and then red, green and blue. */
function extendedColor([mode, ...values]) {
  /** @param {number[]} channels */
  const join = (channels) => channels.reduce((color, channel) => (color << 8) | (channel & 255), 0);
  if (mode === 2) return join(values.slice(-3));
  const [index] = values;
  if (mode !== 5 || !(index < 256)) return undefined;
  if (index < 16) return PALETTE[index];
  if (index >= 232) return join(Array(3).fill(8 + 10 * (index - 232)));
  return join([36, 6, 1].map((step) => Math.floor((index - 16) / step) % 6).map((level) => level && 55 + 40 * level));
}

/**
 * @param {string} raw
 * @param {Style} style
 */
function styled(raw, { color, background, effects }) {
  // A progress bar's states each get a line, since overwriting them would hide data.
  const text = raw.replaceAll(/\r+\n?/g, "\n");
  if (color === undefined && background === undefined && !effects.length) return text;
  const span = element("span", effects.join(" "), text);
  if (effects.includes("inverse")) [color, background] = [background, color];
  /** @param {number} rgb */
  const css = (rgb) => `#${rgb.toString(16).padStart(6, "0")}`;
  if (background !== undefined) {
    const isLight = 3 * (background >> 16) + 6 * ((background >> 8) & 255) + (background & 255) > 1280;
    Object.assign(span.style, { backgroundColor: css(background), color: css(color ?? (isLight ? 0 : 0xffffff)) });
  } else if (color !== undefined) {
    // The style sheet adjusts the lightness, so that the colour can be read on the page's own background.
    span.classList.add("ink");
    span.style.setProperty("--ink", css(color));
  }
  return span;
}
