// Turning a page from the server into rows: messages, lines of text, blocks of hex, or a document's updates.

import { PLAIN, asTerminal, styleAfter, withoutEscapes } from "./ansi.js";
import { anchor, element } from "./dom.js";
import { MAX_CHARACTERS, asHex, asJson, decoderFor, elementsOf, hexDigits, size } from "./format.js";
import { offsetWithin, position } from "./offset.js";
import { linkBesideList } from "./route.js";

/** A longer line is cut, so that a stream without line breaks has rows too. */
export const MAX_LINE_BYTES = 32_768;
const HEX_ROW_BYTES = 256;
const PREVIEW_CHARACTERS = 2000;
const encoder = new TextEncoder();

/**
 * Where a read goes on, with what the rows before it leave to the next.
 * @typedef {object} Cursor
 * @property {string} offset
 * @property {import("./ansi.js").Style} [style]
 * @property {{offset: string, time: string, bytes: Uint8Array}} [unfinished] A line whose end has not come yet.
 *
 * @typedef {object} Row
 * @property {string} offset
 * @property {string} time
 * @property {string} text What a filter searches.
 * @property {Cursor} next
 * @property {() => HTMLElement} draw
 *
 * @typedef {{offset: string, next_offset: string, time: string}} Stamp
 * @typedef {Stamp & {data: string, encoding?: string}} StreamRecord
 * @typedef {Stamp & {bytes: Uint8Array}} Append
 * @typedef {{range?: string, content?: string, content_base64?: string}} Patch
 * @typedef {Stamp & {version: string[], method: string, peer: string | null, patches?: Patch[], body?: string, body_base64?: string}} Update
 */

/**
 * @param {string} page
 * @param {import("./stream.js").Opened} stream
 * @param {import("./format.js").View} view
 * @param {Cursor} [from]
 * @returns {Row[]}
 */
export function rowsOf(page, stream, view, from) {
  if (stream.kind === "document") {
    return /** @type {Update[]} */ (JSON.parse(page)).map((update) => updateRow(update, stream.name));
  }
  if (stream.isJson) return elementsOf(page).map((record) => messageRow(parseRecord(record), view));
  const charset = stream.contentType.match(/charset="?([\w-]+)/i)?.[1] ?? "utf-8";
  const isText = /^text\//i.test(stream.contentType) && /^(utf[-_]?8|(us[-_]?)?ascii)$/i.test(charset);
  const appends = /** @type {StreamRecord[]} */ (JSON.parse(page)).map(({ data, encoding, ...stamp }) => ({
    ...stamp,
    bytes: isText && !encoding ? encoder.encode(data) : fromBase64(data),
  }));
  return view === "hex" ? appends.flatMap(hexRows) : lineRows(appends, decoderFor(stream.contentType), from);
}

/**
 * The data stays as it is spelled, so that its numbers keep their digits.
 * @param {string} record One of a JSON stream, in which the data comes last.
 * @returns {StreamRecord}
 */
export function parseRecord(record) {
  const at = record.indexOf('"data":') + '"data":'.length;
  return Object.assign(JSON.parse(`${record.slice(0, at)}0}`), { data: record.slice(at, -1) });
}

/** @param {string} base64 */
function fromBase64(base64) {
  const binary = atob(base64);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}

/**
 * @param {string} text
 * @param {(text: string) => HTMLElement} draw
 */
export function drawnOrCut(text, draw) {
  if (text.length <= MAX_CHARACTERS) return draw(text);
  const note = `At ${size(encoder.encode(text).length)}, this is too large to show whole.`;
  return element("div", "", text.slice(0, PREVIEW_CHARACTERS), element("span", "note", note));
}

/**
 * @param {StreamRecord} record
 * @param {import("./format.js").View} view
 * @returns {Row}
 */
function messageRow({ offset, next_offset, time, data }, view) {
  /** @param {string} text */
  const draw = (text) => {
    if (view === "hex") return asHex(encoder.encode(text), position(offset));
    if (view === "text") return asTerminal(text.startsWith('"') ? JSON.parse(text) : text);
    return asJson(text);
  };
  return { offset, time, text: data, next: { offset: next_offset }, draw: () => drawnOrCut(data, draw) };
}

/**
 * @param {Append} record
 * @returns {Row[]}
 */
function hexRows(record) {
  const [bytes, start, rows] = [record.bytes, position(record.offset), /** @type {Row[]} */ ([])];
  for (let at = 0; at < bytes.length; at += HEX_ROW_BYTES) {
    const block = bytes.subarray(at, at + HEX_ROW_BYTES);
    rows.push({
      offset: rows.at(-1)?.next.offset ?? record.offset,
      time: record.time,
      text: `${hexDigits(block)}\n${String.fromCharCode(...block)}`,
      next: { offset: offsetWithin(record.next_offset, start + at + block.length) },
      draw: () => asHex(block, start + at),
    });
  }
  return rows;
}

/**
 * A line may span appends, and has the time of the one in which it starts. An unfinished line is a row too, which the
 * next page gives again with more in it.
 * @param {Append[]} records
 * @param {TextDecoder} decoder
 * @param {Cursor} [from]
 */
function lineRows(records, decoder, from) {
  const rows = /** @type {Row[]} */ ([]);
  let [style, line] = [from?.style ?? PLAIN, from?.unfinished];
  /**
   * @param {NonNullable<Cursor["unfinished"]>} ended
   * @param {string} end
   * @param {boolean} isFinished
   */
  const add = (ended, end, isFinished) => {
    // Streaming holds back a character that is not whole yet.
    const raw = decoder.decode(ended.bytes, { stream: !isFinished }).replace(/\r?\n?$/, "");
    if (!isFinished) decoder.decode();
    const before = style;
    if (isFinished) style = styleAfter(raw, style);
    const next = { offset: end, style, unfinished: isFinished ? undefined : { ...ended, bytes: ended.bytes.slice() } };
    const { offset, time } = ended;
    rows.push({ offset, time, text: withoutEscapes(raw), next, draw: () => asTerminal(raw, before) });
  };
  for (const record of records) {
    const [bytes, start] = [record.bytes, position(record.offset)];
    for (let at = 0, offset = record.offset; at < bytes.length;) {
      const room = Math.max(MAX_LINE_BYTES - (line?.bytes.length ?? 0), 1);
      const lineBreak = bytes.subarray(at, at + room).indexOf(10);
      let end = Math.min(at + (lineBreak < 0 ? room : lineBreak + 1), bytes.length);
      const isFinished = lineBreak >= 0 || end < bytes.length;
      // A cut waits for the end of a character, whose further bytes in UTF-8 are at most three.
      if (lineBreak < 0) while (end < at + room + 3 && bytes[end] >> 6 === 2) end++;
      const piece = bytes.subarray(at, end);
      line = line ? { ...line, bytes: joined(line.bytes, piece) } : { offset, time: record.time, bytes: piece };
      [at, offset] = [end, offsetWithin(record.next_offset, start + end)];
      if (!isFinished) continue;
      add(line, offset, true);
      line = undefined;
    }
  }
  if (line && records.length) add(line, records[records.length - 1].next_offset, false);
  return rows;
}

/**
 * @param {Uint8Array} first
 * @param {Uint8Array} second
 */
function joined(first, second) {
  const both = new Uint8Array(first.length + second.length);
  both.set(first);
  both.set(second, first.length);
  return both;
}

/**
 * @param {Update} update
 * @param {string} name The document's.
 * @returns {Row}
 */
function updateRow({ offset, next_offset, time, version, method, peer, patches, body, body_base64 }, name) {
  const header = version.map((id) => JSON.stringify(id)).join(", ");
  const author = ` ${method}${peer ? ` by ${peer}` : ""}`;
  const changes = (patches ?? [{ range: "whole", content: body, content_base64: body_base64 }])
    .map(({ range, content, content_base64: binary }) => {
      return `${range} ← ${binary ? `${size(atob(binary).length)} that are not text` : content || "nothing"}`;
    })
    .join("\n");
  const draw = () => {
    const link = anchor(linkBesideList(name, { version: header }), header);
    return element("div", "", link, element("span", "faint", author), drawnOrCut(changes, asTerminal));
  };
  return { offset, time, text: `${header}${author}\n${changes}`, next: { offset: next_offset }, draw };
}
