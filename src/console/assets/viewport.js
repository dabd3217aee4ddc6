// The rows on the page. It keeps those near the screen and drops the rest, so its cost does not depend on the stream.

import { anchor, element, part } from "./dom.js";
import { markMatches } from "./filter.js";
import { MAX_CHARACTERS } from "./format.js";
import { localTime, position } from "./offset.js";
import { linkWith } from "./route.js";

const MAX_ROWS = 500;
const MAX_SHOWN_CHARACTERS = 300_000;
/** One step adds at most this share of those limits, so that it neither holds up a frame nor drops what is in sight. */
const STEP = 1 / 5;
export const ROWS_IN_STEP = MAX_ROWS * STEP;
/** More is loaded when an edge is this many pixels away. */
const MARGIN = 800;
/** Within this many pixels of the end, the view follows new rows. */
const END_MARGIN = 40;

/**
 * @typedef {import("./rows.js").Row} Row
 * @typedef {{offset: string, next: import("./rows.js").Cursor, weight: number, element: HTMLElement}} Shown
 */

export const scroller = part("scroller");
const list = part("tail");

/** @param {Row} row */
const weightOf = (row) => Math.min(row.text.length, MAX_CHARACTERS);

/**
 * @param {Row[]} rows
 * @returns {Row[]} As many of the first as one step may add.
 */
export function oneStepOf(rows) {
  let weight = 0;
  const end = rows.findIndex((row, at) => {
    weight += weightOf(row);
    return at > 0 && (at >= ROWS_IN_STEP || weight > MAX_SHOWN_CHARACTERS * STEP);
  });
  return end < 0 ? rows : rows.slice(0, end);
}

export class Viewport {
  /** @type {Shown[]} */
  rows = [];
  #height = scroller.clientHeight;
  /** A view that becomes shorter, as when the metadata gains a line, would otherwise stop following. */
  #resizing = new ResizeObserver(() => {
    if (this.#below - (this.#height - scroller.clientHeight) < END_MARGIN) this.scrollToEnd();
    this.#height = scroller.clientHeight;
  });

  /**
   * @param {RegExp | undefined} pattern What to mark.
   * @param {number} forkPosition Rows before it are inherited.
   */
  constructor(pattern, forkPosition) {
    this.pattern = pattern;
    this.forkPosition = forkPosition;
    this.#resizing.observe(scroller);
  }

  stop() {
    this.#resizing.disconnect();
  }

  get #below() {
    return scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight;
  }

  get isNearStart() {
    return scroller.scrollTop < MARGIN;
  }

  get isNearEnd() {
    return this.#below < MARGIN;
  }

  get isAtEnd() {
    return this.#below < END_MARGIN;
  }

  get isFull() {
    return this.rows.length >= MAX_ROWS || this.#weight >= MAX_SHOWN_CHARACTERS;
  }

  get #weight() {
    return this.rows.reduce((sum, row) => sum + row.weight, 0);
  }

  clear() {
    this.rows = [];
    list.replaceChildren();
  }

  scrollToEnd() {
    scroller.scrollTop = scroller.scrollHeight;
  }

  /** @param {Row[]} rows */
  prepend(rows) {
    const added = rows.map((row) => this.#draw(row));
    const wasAtEnd = this.isAtEnd;
    this.holding(() => list.prepend(...added.map((row) => row.element)));
    if (wasAtEnd) this.scrollToEnd();
    this.rows.unshift(...added);
  }

  /** @param {Row[]} rows The first may be a longer form of the last that is shown. */
  append(rows) {
    if (rows.length && rows[0].offset === this.rows.at(-1)?.offset) this.rows.pop()?.element.remove();
    const added = rows.map((row) => this.#draw(row));
    list.append(...added.map((row) => row.element));
    this.rows.push(...added);
  }

  /**
   * Drops rows beyond the limits from one side. Rows near the screen stay, or they would be loaded again at once.
   * @param {"start" | "end"} side
   * @returns {boolean} Whether any went.
   */
  trim(side) {
    const [screen, dropped] = [scroller.getBoundingClientRect(), /** @type {HTMLElement[]} */ ([])];
    for (let weight = this.#weight; this.rows.length > MAX_ROWS || weight > MAX_SHOWN_CHARACTERS;) {
      const at = side === "start" ? 0 : this.rows.length - 1;
      const { top, bottom } = this.rows[at].element.getBoundingClientRect();
      if ((side === "start" ? screen.top - bottom : top - screen.bottom) < 2 * MARGIN) break;
      const [row] = this.rows.splice(at, 1);
      weight -= row.weight;
      dropped.push(row.element);
    }
    if (dropped.some((row) => row.contains(document.activeElement))) scroller.focus({ preventScroll: true });
    if (dropped.length) this.holding(() => dropped.forEach((row) => row.remove()));
    return dropped.length > 0;
  }

  /**
   * Makes a change without moving what is on the screen. Browsers do that by themselves only away from the top.
   * @param {() => void} change
   */
  holding(change) {
    const held = this.rows[0]?.element;
    const top = held?.getBoundingClientRect().top;
    change();
    const moved = held ? held.getBoundingClientRect().top - top : 0;
    if (Math.abs(moved) >= 1) scroller.scrollTop += moved;
  }

  /**
   * @param {string} offset
   * @returns {HTMLElement | undefined} The row that starts there, if it is shown.
   */
  choose(offset) {
    for (const row of this.rows) row.element.ariaCurrent = row.offset === offset ? "true" : null;
    return this.rows.find((row) => row.offset === offset)?.element;
  }

  /**
   * @param {Row} row
   * @returns {Shown} It holds none of the page's text, which may be large.
   */
  #draw(row) {
    const { offset, time, next } = row;
    const content = row.draw();
    if (this.pattern) markMatches(content, this.pattern);
    // The style sheet shows the time and the offset, so that a selection of rows holds only their data.
    const stamp = Object.assign(anchor(linkWith({ at: offset, filter: "" })), { className: "stamp", tabIndex: -1 });
    Object.assign(stamp.dataset, { time: localTime(time), position: position(offset) });
    const isInherited = position(offset) < this.forkPosition;
    stamp.title = `${time}\n${offset}${isInherited ? "\nInherited from the fork's source" : ""}`;
    const shown = element("div", isInherited ? "message inherited" : "message", stamp, content);
    return { offset, next, weight: weightOf(row), element: shown };
  }
}

/** @param {1 | -1} step Moves the focus to the next row or the one before, or else to one that is in sight. */
export function focusRow(step) {
  const { top, bottom } = scroller.getBoundingClientRect();
  const inSight = [...list.querySelectorAll(".message")].filter((row) => {
    const box = row.getBoundingClientRect();
    return box.bottom > top && box.top < bottom;
  });
  const focused = inSight.find((row) => row.contains(document.activeElement));
  const neighbour = step > 0 ? focused?.nextElementSibling : focused?.previousElementSibling;
  const stamp = (focused ? neighbour : inSight.at(step > 0 ? 0 : -1))?.querySelector("a");
  stamp?.focus({ preventScroll: true });
  stamp?.scrollIntoView({ block: "nearest" });
}
