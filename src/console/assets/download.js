// Saving what is on show to a file, a page at a time.

import { call, headerValue, urlOf } from "./api.js";
import { ask, element, part } from "./dom.js";
import { size } from "./format.js";
import { refreshMetadata, sizeOf } from "./metadata.js";
import { position } from "./offset.js";
import { snapshotUrl } from "./snapshots.js";

/** Beyond this, the data goes straight to a file if the browser can do that. */
const MAX_SMALL_BYTES = 16 << 20;
/** In other browsers a download is gathered first, which may be in memory. */
const MAX_GATHERED_BYTES = 512 << 20;
const PAGE_BYTES = 8 << 20;
/** @type {Record<string, string | undefined>} */
const EXTENSIONS = { "text/plain": ".txt", "text/csv": ".csv", "application/x-ndjson": ".ndjson" };

/**
 * @typedef {import("./stream.js").Opened} Opened
 * @typedef {(signal: AbortSignal, onProgress: (offset: string) => void) => AsyncIterable<BlobPart>} Source
 * @typedef {{write(data: BlobPart): Promise<void>, close(): Promise<void>, abort(): Promise<void>}} Sink
 */

/**
 * @param {Opened} stream
 * @param {{pages: import("./pages.js").Pages, pattern: RegExp}} [filter]
 */
export async function downloadStream(stream, filter) {
  await refreshMetadata(stream);
  const [bytes, until] = [sizeOf(stream), stream.nextOffset];
  // Once its history has been trimmed, a compacted stream has some keys' latest messages only in its compacted form.
  const needsForm = stream.headers.has("stream-compacted-to") && position(stream.earliestOffset) > 0;
  const form = stream.isJson ? ", as one JSON array" : "";
  const whole = needsForm ? "each key's latest message and the history after that" : `all ${size(bytes)}`;
  const text = `The file gets ${filter ? `what matches the filter in all ${size(bytes)}` : whole}${form}.`;
  /** @type {Source} */
  const source = (signal, onProgress) => {
    const pieces = filter
      ? matches(filter, until, signal, onProgress)
      : wholePages(stream, { until, compacted: needsForm ? "" : "false" }, signal, onProgress);
    return stream.isJson ? asArray(pieces) : pieces;
  };
  offer(fileName(stream), text, { bytes, isExact: !filter, start: position(stream.earliestOffset) }, source);
}

/**
 * @param {Opened} stream
 * @param {{snapshot?: string, version?: string}} which With neither, it is a document's latest version.
 */
export function downloadBody(stream, { snapshot, version }) {
  const url = snapshot ? snapshotUrl(stream.name, snapshot) : urlOf(stream.name);
  const name = snapshot ? `${stream.name.replaceAll("/", "-")}-${snapshot}` : fileName(stream);
  const text = `The file gets the ${snapshot ? "snapshot" : "document"} that is on show.`;
  offer(name, text, { bytes: 0, isExact: false, start: 0 }, async function* (signal) {
    yield await (await call(url, { signal, headers: version ? { version: headerValue(version) } : {} })).blob();
  });
}

/** @param {Opened} stream */
function fileName({ name, isJson, contentType }) {
  const extension = isJson ? ".json" : EXTENSIONS[contentType.split(";")[0]];
  return name.replaceAll("/", "-") + (/\.\w+$/.test(name) ? "" : (extension ?? ""));
}

/**
 * @param {Opened} stream
 * @param {Record<string, string>} query
 * @param {AbortSignal} signal
 * @param {(offset: string) => void} onProgress
 */
async function* wholePages({ name, isJson }, query, signal, onProgress) {
  for (let offset = "-1"; ;) {
    const page = await call(urlOf(name, { ...query, offset, limit: isJson ? "" : String(PAGE_BYTES) }), { signal });
    const bytes = new Uint8Array(await page.arrayBuffer());
    const data = isJson ? bytes.subarray(1, -1) : bytes;
    if (data.length) yield data;
    if (page.headers.has("stream-until-reached") || page.headers.has("stream-up-to-date")) return;
    offset = page.headers.get("stream-next-offset") ?? "";
    onProgress(offset);
  }
}

/**
 * @param {{pages: import("./pages.js").Pages, pattern: RegExp}} filter
 * @param {string} until
 * @param {AbortSignal} signal
 * @param {(offset: string) => void} onProgress
 */
async function* matches({ pages, pattern }, until, signal, onProgress) {
  /** @type {import("./rows.js").Cursor} */
  let next = { offset: "-1" };
  for (let { count } = pages; ;) {
    const page = await pages.after(next, count, signal, { until });
    // An unfinished line comes again with the next page.
    const rows = page.rows.filter((row) => (page.isAtTail || !row.next.unfinished) && pattern.test(row.text));
    const texts = rows.map((row) => row.text);
    if (rows.length) yield pages.stream.isJson ? texts.join(",") : `${texts.join("\n")}\n`;
    if (page.isAtTail) return;
    [next, count] = [page.next, page.searchCount];
    onProgress(next.offset);
  }
}

/** @param {AsyncIterable<BlobPart>} pieces Each has one or more messages, with commas between them. */
async function* asArray(pieces) {
  let separator = "[";
  for await (const piece of pieces) {
    yield* [separator, piece];
    separator = ",";
  }
  yield separator === "[" ? "[]" : "]";
}

/**
 * @param {string} name
 * @param {string} text
 * @param {{bytes: number, isExact: boolean, start: number}} extent What is read, and whether all of that is saved.
 * @param {Source} source
 */
function offer(name, text, { bytes, isExact, start }, source) {
  ask({
    title: `Download ${name}`,
    text,
    confirm: "Download",
    act: async (_, signal) => {
      const sink = (bytes > MAX_SMALL_BYTES && (await fileSink(name))) || gatheringSink(name, isExact ? bytes : 0);
      /** @param {string} offset */
      const onProgress = (offset) => {
        part("dialog-text").textContent = `Read ${size(Math.max(position(offset) - start, 0))} of ${size(bytes)}…`;
      };
      try {
        for await (const piece of source(signal, onProgress)) await sink.write(piece);
        signal.throwIfAborted();
      } catch (error) {
        await sink.abort();
        throw error;
      }
      await sink.close();
    },
  });
}

/**
 * Only Chromium's browsers can write to a file, and only on HTTPS or localhost.
 * @param {string} suggestedName
 * @returns {Promise<Sink | undefined>}
 */
async function fileSink(suggestedName) {
  const browser = /** @type {{showSaveFilePicker?: (options: object) => Promise<FileSystemFileHandle>}} */ (window);
  return (await browser.showSaveFilePicker?.({ suggestedName }))?.createWritable();
}

/**
 * @param {string} name
 * @param {number} expected So that a download that cannot fit fails at once.
 * @returns {Sink}
 */
function gatheringSink(name, expected) {
  /** @param {number} bytes */
  const check = (bytes) => {
    if (bytes <= MAX_GATHERED_BYTES) return;
    const ways = "use Chrome or Edge on HTTPS or localhost, or the command durable-streams read";
    throw new Error(`this browser downloads at most ${size(MAX_GATHERED_BYTES)}; ${ways}`);
  };
  check(expected);
  let file = new Blob();
  return {
    async write(data) {
      // This type keeps the browser from ever showing users' data as a page of this origin.
      file = new Blob([file, data], { type: "application/octet-stream" });
      check(file.size);
    },
    async close() {
      const href = URL.createObjectURL(file);
      Object.assign(element("a", ""), { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    },
    async abort() {
      file = new Blob();
    },
  };
}
