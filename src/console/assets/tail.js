// Following the end of one stream by long-polls. However large or fast it is, only its end is fetched and kept.

import { Refusal, call, urlOf } from "./api.js";
import { describe, element, part, sleep } from "./dom.js";
import { asHex, asJson, messagesOf, size, tokensOf } from "./format.js";

const MAX_PAGE_BYTES = 1 << 20;
const MAX_SHOWN_PIECES = 500;
const MAX_SHOWN_CHARACTERS = 300_000;
/** As build logs have them. */
const COLOUR_CODES = new RegExp(`${String.fromCharCode(27)}\\[[0-9;]*[A-Za-z]`, "g");
const PAUSE_BETWEEN_PAGES = 100;
/** A document has no long-poll, so it is fetched again and again. */
const PAUSE_BETWEEN_POLLS = 1000;
const PAUSE_AFTER_FAILURE = 1000;

/** @typedef {"json" | "text" | "hex"} View */

const output = part("tail");

export class Tail {
  /** Unset until the first page, and after falling behind. */
  offset = "";
  #decoder = new TextDecoder();
  #etag = "";
  #running = new AbortController();

  /**
   * @param {{name: string, view: View, isJson: boolean, isDocument: boolean}} subject
   * @param {() => void} onNews
   */
  constructor(subject, onNews) {
    this.subject = subject;
    this.onNews = onNews;
    /** How much of the end to start with: messages of a JSON stream, and otherwise bytes. */
    this.last = subject.isJson ? 100 : subject.view === "hex" ? 2048 : 32_768;
    output.dataset.view = subject.view;
    output.replaceChildren();
  }

  stop() {
    this.#running.abort();
  }

  async run() {
    this.stop();
    this.#running = new AbortController();
    const { signal } = this.#running;
    // A long-poll at the tail would not show that the server is back.
    let isInTouch = false;
    while (!signal.aborted && !document.hidden) {
      try {
        const isClosed = await (this.subject.isDocument ? this.#poll(signal) : this.#read(isInTouch, signal));
        signal.throwIfAborted();
        if (isClosed) return report("closed", "Closed");
        report("live", "Live");
        isInTouch = true;
        await sleep(this.subject.isDocument ? PAUSE_BETWEEN_POLLS : PAUSE_BETWEEN_PAGES);
      } catch (error) {
        if (signal.aborted) return;
        if (error instanceof Refusal && error.code === "OFFSET_TRIMMED") {
          this.offset = "";
          continue;
        }
        if (error instanceof Refusal && error.status < 500 && error.status !== 429)
          return report("failed", describe(error));
        report("waiting", "Reconnecting…");
        isInTouch = false;
        await sleep(PAUSE_AFTER_FAILURE);
      }
    }
  }

  /**
   * @param {boolean} mayWait
   * @param {AbortSignal} signal
   * @returns {Promise<boolean>} Whether a closed stream has been read to its end.
   */
  async #read(mayWait, signal) {
    const [last, live] = this.offset ? ["", mayWait ? "long-poll" : ""] : [String(this.last), ""];
    const page = await call(urlOf(this.subject.name, { offset: this.offset, last, live, compacted: "false" }), {
      signal,
    });
    const start = this.offset || (page.headers.get("stream-start-offset") ?? "");
    const bytes = await readAtMost(page, this.subject.isJson && this.subject.view !== "hex" ? MAX_PAGE_BYTES : 1 << 17);
    signal.throwIfAborted();
    if (!bytes && (this.offset || this.last > 1)) {
      if (!this.offset) this.last = Math.ceil(this.last / 8);
      this.offset = "";
      return this.#read(false, signal);
    }
    if (!this.offset) {
      this.#decoder = new TextDecoder();
      output.replaceChildren();
      if (position(start) > 0) output.append(element("span", "note", `${size(position(start))} came before this.`));
    }
    if (!bytes) output.append(element("span", "note", "A message is too large to show."));
    else if (bytes.length) show(this.#format(bytes, position(start)));
    const [next, isClosed] = [page.headers.get("stream-next-offset") ?? "", page.headers.has("stream-closed")];
    if (next !== this.offset || isClosed) this.onNews();
    this.offset = next;
    return isClosed;
  }

  /** @param {AbortSignal} signal */
  async #poll(signal) {
    const state = await call(urlOf(this.subject.name), {
      signal,
      headers: this.#etag ? { "if-none-match": this.#etag } : {},
    });
    if (state.status === 304) return false;
    const bytes = await readAtMost(state, this.subject.view === "hex" ? 1 << 16 : MAX_PAGE_BYTES);
    signal.throwIfAborted();
    this.#etag = state.headers.get("etag") ?? "";
    output.replaceChildren(
      ...(bytes ? this.#format(bytes, 0) : [element("span", "note", "The document is too large to show.")]),
    );
    this.onNews();
    return false;
  }

  /**
   * @param {Uint8Array} bytes
   * @param {number} start
   */
  #format(bytes, start) {
    const { view, isJson, isDocument } = this.subject;
    const holdsMessages = isJson && !isDocument;
    // The brackets are the page's, and the stream has a comma after each message.
    if (view === "hex") return [asHex(holdsMessages ? bytes.subarray(1, -1) : bytes, start)];
    const text = this.#decoder.decode(bytes, { stream: !isDocument });
    if (!holdsMessages)
      return [view === "json" ? asJson(tokensOf(text)) : element("span", "", text.replaceAll(COLOUR_CODES, ""))];
    const messages = messagesOf(text).slice(-MAX_SHOWN_PIECES - 1);
    return messages.map((tokens) => (view === "json" ? asJson(tokens) : element("div", "", tokens.join(""))));
  }
}

/**
 * @param {"live" | "waiting" | "closed" | "failed"} state
 * @param {string} text
 */
export function report(state, text) {
  const status = part("status");
  status.dataset.state = state;
  if (status.textContent !== text) status.textContent = text;
}

/** @param {string} offset This server's offsets end in a count of bytes. */
export const position = (offset) => Number(offset.split("_")[1]);

/**
 * @param {Response} response
 * @param {number} limit
 */
export async function readAtMost(response, limit) {
  const [reader, pieces] = [response.body?.getReader(), /** @type {BlobPart[]} */ ([])];
  for (let length = 0, piece; (piece = (await reader?.read())?.value);) {
    length += piece.length;
    if (length > limit) return reader?.cancel().then(() => undefined);
    pieces.push(piece);
  }
  return new Uint8Array(await new Blob(pieces).arrayBuffer());
}

/** @param {HTMLElement[]} pieces */
function show(pieces) {
  const isAtEnd = output.scrollHeight - output.scrollTop - output.clientHeight < 40;
  output.append(...pieces.filter((piece) => piece.textContent));
  const first = output.firstElementChild;
  let characters = 0;
  [...output.children].toReversed().forEach((piece, count) => {
    if (count >= MAX_SHOWN_PIECES || characters > MAX_SHOWN_CHARACTERS) piece.remove();
    else characters += piece.textContent.length;
  });
  if (output.firstElementChild !== first) output.prepend(element("span", "note", "Earlier data is left out."));
  if (isAtEnd) output.scrollTop = output.scrollHeight;
}
