// Decides what a stream's viewport holds: it loads rows as the user scrolls, searches, and follows the tail.

import { Refusal } from "./api.js";
import { button, describe, part, sleep } from "./dom.js";
import { size } from "./format.js";
import { position } from "./offset.js";
import { persistently, report, showProblem } from "./status.js";
import { ROWS_IN_STEP, Viewport, oneStepOf, scroller } from "./viewport.js";

const PAUSE_BETWEEN_PAGES = 100;
/** A document's history has no long-poll, so it is asked for again and again. */
const PAUSE_BETWEEN_POLLS = 1000;

/** @param {unknown} error */
const isTrimmed = (error) => error instanceof Refusal && ["OFFSET_TRIMMED", "VERSION_GONE"].includes(error.code ?? "");

export class Feed {
  /** All that matches between these two is shown. A search moves them on without adding rows. */
  #start = "";
  /** @type {import("./rows.js").Cursor} */
  #next = { offset: "" };
  #isAtStart = false;
  #isAtTail = false;
  #isClosed = false;
  #isPaused = false;
  #isOver = false;
  /** @type {Map<"opening" | "earlier" | "later", AbortController>} */
  #tasks = new Map();

  /**
   * @param {import("./pages.js").Pages} pages
   * @param {RegExp | undefined} pattern
   */
  constructor(pages, pattern) {
    this.pages = pages;
    this.pattern = pattern;
    this.viewport = new Viewport(pattern, position(pages.stream.forkOffset ?? "_0"));
    scroller.onscroll = () => this.#fill();
    button("earlier").onclick = () => this.#run("earlier", (signal) => this.#loadEarlier(signal));
    button("later").onclick = () => this.#run("later", (signal) => this.#loadLater(signal));
  }

  stop() {
    this.#isOver = true;
    this.viewport.stop();
    this.#cancel("opening", "earlier", "later");
  }

  /** @param {boolean} isPaused A pause stops a search too. */
  setPaused(isPaused) {
    this.#isPaused = isPaused;
    if (isPaused) this.#cancel("earlier", "later");
    this.#fill();
    if (isPaused) report("waiting", "Paused");
    this.#showEdges();
  }

  /** Loads what is missing, and tells how much lies beyond the rows by the stream's latest metadata. */
  refresh() {
    this.#fill();
    this.#showEdges();
  }

  /** @param {string} point An offset or a time, or nothing for the tail. */
  open(point) {
    this.#cancel("opening", "earlier", "later");
    this.#run("opening", async (signal) => {
      const offset = point && (await this.#locate(point, signal));
      await (offset ? this.#openAt(offset, point !== "-1" && offset !== "-1", signal) : this.#openAtTail(signal));
    });
  }

  /**
   * @param {string} point
   * @param {AbortSignal} signal
   */
  async #locate(point, signal) {
    try {
      return await persistently(signal, () => this.pages.locate(point, signal));
    } catch (error) {
      signal.throwIfAborted();
      showProblem(`Cannot go there: ${describe(error)}`);
      return isTrimmed(error) ? this.pages.first : "";
    }
  }

  /** @param {AbortSignal} signal */
  async #openAtTail(signal) {
    const page = await persistently(signal, () => this.pages.before("", this.pages.count, signal));
    this.viewport.clear();
    [this.#next, this.#isAtTail, this.#isClosed] = [page.next, true, false];
    this.#addEarlier(page);
    this.viewport.scrollToEnd();
  }

  /**
   * @param {string} offset
   * @param {boolean} isChosen
   * @param {AbortSignal} signal
   */
  async #openAt(offset, isChosen, signal) {
    const { pages, viewport } = this;
    const later = await persistently(signal, () => pages.after({ offset }, pages.count, signal));
    const earlier =
      offset === "-1"
        ? { ...later, rows: [] }
        : await persistently(signal, () => pages.before(offset, pages.count, signal));
    viewport.clear();
    this.#addLater(later);
    this.#addEarlier(earlier);
    const row = isChosen ? viewport.choose(later.start) : undefined;
    if (row) scroller.scrollTop = row.offsetTop - scroller.clientHeight / 3;
    else if (isChosen) viewport.scrollToEnd();
    else scroller.scrollTop = 0;
  }

  /** Starts whatever the position of the scroll bar asks for. */
  #fill() {
    if (this.#isOver || this.#tasks.has("opening") || !this.#start) return;
    if (this.#wantsEarlier) this.#run("earlier", (signal) => this.#loadEarlier(signal));
    if (this.#wantsLater) this.#run("later", (signal) => this.#loadLater(signal));
    else if (!this.#tasks.has("later")) this.#reportRest();
  }

  get #wantsEarlier() {
    return !this.#isAtStart && this.viewport.isNearStart && !(this.#isPaused && this.pattern);
  }

  get #wantsLater() {
    if (!this.#isAtTail) return this.viewport.isNearEnd && !(this.#isPaused && this.pattern);
    return !this.#isPaused && !this.#isClosed && (this.viewport.isNearEnd || !this.viewport.isFull);
  }

  #reportRest() {
    if (this.#isClosed || this.pages.stream.isClosed) report("closed", "Closed");
    else report("waiting", this.#isPaused ? "Paused" : "In the past");
  }

  /**
   * @param {"opening" | "earlier" | "later"} name At most one task of a name runs.
   * @param {(signal: AbortSignal) => Promise<void>} task
   */
  async #run(name, task) {
    if (this.#tasks.has(name) || this.#isOver) return;
    const running = new AbortController();
    this.#tasks.set(name, running);
    try {
      await task(running.signal);
    } catch (error) {
      if (running.signal.aborted) return;
      // A document's start is known only from its metadata, which a failed view fetches again.
      if (!isTrimmed(error) || (name === "opening" && this.pages.isDocument)) {
        this.stop();
        return report("failed", describe(error));
      }
      const { stream } = this.pages;
      stream.earliestOffset = /** @type {Refusal} */ (error).earliestOffset ?? stream.earliestOffset;
      if (name !== "earlier") return this.open(name === "later" && this.#isAtTail ? "" : "-1");
      this.#isAtStart = true;
    }
    if (running.signal.aborted) return;
    this.#tasks.delete(name);
    this.refresh();
    // Dropping rows moves the scroll bar without an event, and Chromium sends none either if it is then moved back.
    requestAnimationFrame(() => requestAnimationFrame(() => this.#fill()));
  }

  /** @param {...("opening" | "earlier" | "later")} names */
  #cancel(...names) {
    for (const name of names) {
      this.#tasks.get(name)?.abort();
      this.#tasks.delete(name);
    }
  }

  /** @param {AbortSignal} signal */
  async #loadEarlier(signal) {
    let { count } = this.pages;
    do {
      const page = await persistently(signal, () => this.pages.before(this.#start, count, signal));
      const isWhole = this.#addEarlier(page);
      count = this.pattern && isWhole ? page.searchCount : this.pages.count;
      if (this.viewport.trim("end")) {
        this.#cancel("later");
        [this.#next, this.#isAtTail] = [this.viewport.rows[this.viewport.rows.length - 1].next, false];
      }
    } while (this.#wantsEarlier);
  }

  /** @param {AbortSignal} signal */
  async #loadLater(signal) {
    const { pages, viewport } = this;
    let [count, isInTouch, isFollowing] = [pages.count, false, false];
    do {
      isFollowing ||= this.#isAtTail;
      const page = await persistently(signal, (isRetry) => {
        // A long-poll at the tail would not show that the server is there.
        return pages.after(this.#next, count, signal, { waits: this.#isAtTail && isInTouch && !isRetry });
      });
      isFollowing &&= viewport.isAtEnd;
      // Nobody could read along, and what is skipped is loaded on scrolling up.
      if (isFollowing && !this.pattern && (!page.isAtTail || page.rows.length > ROWS_IN_STEP)) {
        report("live", "Live");
        await sleep(PAUSE_BETWEEN_PAGES);
        signal.throwIfAborted();
        if (viewport.isAtEnd) return this.open("");
        isFollowing = false;
      }
      const isWhole = this.#addLater(page);
      count = this.pattern && isWhole && !page.isAtTail ? page.searchCount : pages.count;
      if (isFollowing) viewport.scrollToEnd();
      if (viewport.trim("start")) {
        this.#cancel("earlier");
        [this.#start, this.#isAtStart] = [viewport.rows[0].offset, false];
        this.#showEdges();
      }
      if (!this.#isAtTail && !isFollowing) this.#reportRest();
      if (!this.#isAtTail || this.#isClosed || this.#isPaused) continue;
      report("live", "Live");
      isInTouch = true;
      await sleep(pages.isDocument ? PAUSE_BETWEEN_POLLS : PAUSE_BETWEEN_PAGES);
    } while (!signal.aborted && this.#wantsLater);
  }

  /** @param {import("./pages.js").Page} page */
  #matches({ rows }) {
    const { pattern } = this;
    return pattern ? rows.filter((row) => pattern.test(row.text)) : rows;
  }

  /**
   * @param {import("./pages.js").Page} page
   * @returns {boolean} Whether all of it fitted into one step.
   */
  #addEarlier(page) {
    const matches = this.#matches(page);
    const rows = oneStepOf(matches.toReversed()).toReversed();
    const isWhole = rows.length === matches.length;
    this.#start = isWhole ? page.start : rows[0].offset;
    this.#isAtStart = !page.rows.length || position(this.#start) <= position(this.pages.stream.earliestOffset);
    this.viewport.prepend(rows);
    this.#showEdges();
    return isWhole;
  }

  /**
   * @param {import("./pages.js").Page} page
   * @returns {boolean} Whether all of it fitted into one step.
   */
  #addLater(page) {
    const matches = this.#matches(page);
    const rows = oneStepOf(matches);
    const isWhole = rows.length === matches.length;
    this.#next = isWhole ? page.next : rows[rows.length - 1].next;
    [this.#isAtTail, this.#isClosed] = [isWhole && page.isAtTail, isWhole && page.isClosed];
    this.viewport.append(rows);
    this.#showEdges();
    return isWhole;
  }

  #showEdges() {
    if (!this.#start || this.#isOver) return;
    const { earliestOffset, nextOffset, headers } = this.pages.stream;
    const kept = headers.has("stream-compacted-to") ? " The tab Compacted has each key's latest message." : "";
    const before = size(Math.max(position(this.#start) - position(earliestOffset), 0));
    const after = size(Math.max(position(nextOffset) - position(this.#next.offset), 0));
    /** @param {"earlier" | "later"} side */
    const verb = (side) => (!this.pattern ? "Load" : this.#tasks.has(side) ? "Searching" : "Search");
    this.viewport.holding(() => {
      Object.assign(button("earlier"), {
        hidden: this.#isAtStart,
        textContent: `${verb("earlier")} earlier (${before})`,
      });
      Object.assign(button("later"), { hidden: this.#isAtTail, textContent: `${verb("later")} later (${after})` });
      const isEmpty = this.#isAtStart && this.#isAtTail && !this.viewport.rows.length;
      const dropped = this.#isAtStart && position(earliestOffset) > 0 ? `Earlier data has been dropped.${kept}` : "";
      part("edge-note").textContent =
        isEmpty && this.pattern ? "No match." : dropped || (isEmpty ? "It is empty." : "");
    });
  }
}
