// Reading pages of rows in either direction, from a stream or from a document's history.

import { call, urlOf } from "./api.js";
import { isOffset, position } from "./offset.js";
import { MAX_LINE_BYTES, rowsOf } from "./rows.js";

/** A search asks for pages of about this size, which the browser handles between two frames or so. */
const SEARCH_PAGE_CHARACTERS = 1 << 20;

/**
 * @typedef {import("./rows.js").Cursor} Cursor
 *
 * @typedef {object} Page
 * @property {import("./rows.js").Row[]} rows
 * @property {string} start
 * @property {Cursor} next
 * @property {boolean} isAtTail
 * @property {boolean} isClosed
 * @property {number} searchCount How much a search should ask for next.
 */

export class Pages {
  /**
   * @param {import("./stream.js").Opened} stream
   * @param {import("./format.js").View} view
   */
  constructor(stream, view) {
    this.stream = stream;
    this.view = view;
    this.isDocument = stream.kind === "document";
    this.countsBytes = !this.isDocument && !stream.isJson;
    this.hasLines = this.countsBytes && view !== "hex";
    /** How much a page holds when nothing is searched for: messages or updates, and otherwise bytes. */
    this.count = this.hasLines ? MAX_LINE_BYTES : this.countsBytes ? 4096 : 100;
  }

  /** Retention may move a stream's start at any time, so the server is left to find it. A document refuses `-1`. */
  get first() {
    return this.isDocument ? this.stream.earliestOffset : "-1";
  }

  /**
   * @param {string} point An offset or a time.
   * @param {AbortSignal} signal
   * @returns {Promise<string>} The offset, which the server has accepted.
   */
  async locate(point, signal) {
    if (point === "-1") return this.first;
    if (this.isDocument && !isOffset(point)) return this.#locateUpdate(point, signal);
    const page = await this.#read({ [isOffset(point) ? "offset" : "since"]: point, limit: "1" }, 1, signal);
    return page.start;
  }

  /**
   * The server finds no time in a document's history, so this goes back until it has passed it.
   * @param {string} time
   * @param {AbortSignal} signal
   */
  async #locateUpdate(time, signal) {
    for (let [end, count] = ["", this.count]; ;) {
      const page = await this.before(end, count, signal);
      const older = page.rows.findLast((row) => Date.parse(row.time) < Date.parse(time));
      if (older || !page.rows.length) return older?.next.offset ?? page.start;
      [end, count] = [page.start, page.searchCount];
    }
  }

  /**
   * @param {string} end Empty for the tail.
   * @param {number} count
   * @param {AbortSignal} signal
   * @returns {Promise<Page>}
   */
  async before(end, count, signal) {
    const page = await this.#read({ last: String(count), before: end }, count, signal);
    // The server cuts a large page at its end, which would leave a gap.
    const isWhole = end ? position(page.next.offset) >= position(end) : page.isAtTail;
    if (!isWhole && page.rows.length && count > 1) return this.before(end, Math.ceil(count / 8), signal);
    // The first line may have begun earlier, so it is left to the page before.
    if (this.hasLines && page.rows.length > 1 && position(page.start) > position(this.stream.earliestOffset)) {
      return { ...page, rows: page.rows.slice(1), start: page.rows[1].offset };
    }
    return page;
  }

  /**
   * @param {Cursor} from
   * @param {number} count
   * @param {AbortSignal} signal
   * @param {{waits?: boolean, until?: string}} [options]
   */
  after(from, count, signal, { waits = false, until = "" } = {}) {
    const live = waits && !this.isDocument ? "long-poll" : "";
    return this.#read({ offset: from.offset, limit: String(count), live, until }, count, signal, from);
  }

  /**
   * @param {Record<string, string>} query
   * @param {number} count
   * @param {AbortSignal} signal
   * @param {Cursor} [from]
   * @returns {Promise<Page>}
   */
  async #read(query, count, signal, from) {
    const form = this.isDocument ? query : { ...query, records: "true", compacted: "false" };
    const response = await call(urlOf(this.stream.name, form), { signal });
    const [text, { headers }] = [await response.text(), response];
    signal.throwIfAborted();
    this.stream.earliestOffset = headers.get("stream-earliest-offset") ?? this.stream.earliestOffset;
    const rows = rowsOf(text || "[]", this.stream, this.view, from);
    const offset = headers.get("stream-next-offset") ?? query.offset;
    const growth = Math.min(4, SEARCH_PAGE_CHARACTERS / (text.length + 1));
    return {
      rows,
      start: rows[0]?.offset ?? offset,
      next: { ...(rows.at(-1)?.next ?? from), offset },
      isAtTail: headers.has("stream-up-to-date") || headers.has("stream-until-reached") || !rows.length,
      isClosed: headers.has("stream-closed"),
      searchCount: Math.max(this.countsBytes ? this.count : 1, Math.min(Math.ceil(count * growth), 1 << 20)),
    };
  }
}
