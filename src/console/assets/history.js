// Looking into a stream's past: a range by time or offset, and its snapshots.

import { call, urlOf } from "./api.js";
import { ask, element } from "./dom.js";
import { asHex, asJson, messagesOf, size, tokensOf } from "./format.js";
import { current, refreshMetadata, showInstead } from "./stream.js";
import { readAtMost } from "./tail.js";

const MAX_SHOWN_BYTES = 1 << 20;
const MAX_SHOWN_RECORDS = 500;

export function lookUp() {
  if (!current) return;
  const { name, isJson } = current;
  ask({
    title: "Look up",
    text: "Times are like 2030-01-31T12:00:00Z.",
    fields: [
      { label: "From this time or offset (optional)", isOptional: true },
      { label: "Up to this time or offset (optional)", isOptional: true },
      { label: `At most this many ${isJson ? "messages" : "bytes"}`, value: isJson ? "100" : "32768" },
    ],
    confirm: "Show",
    act: async (values) => {
      const [from, until, limit] = values.map((value) => value.trim());
      const start = /^(-1|\d+_\d+)$/.test(from) ? "offset" : "since";
      const page = await call(urlOf(name, { [start]: from, until, limit, records: "true", compacted: "false" }));
      const bytes = await readAtMost(page, MAX_SHOWN_BYTES);
      if (!bytes) throw new Error("that is too much to show; ask for less");
      const records = messagesOf(new TextDecoder().decode(bytes));
      const shown = records.slice(0, MAX_SHOWN_RECORDS).map(asRecord);
      const isCut = records.length > shown.length;
      const end = isCut ? "More is left out." : `The next offset is ${page.headers.get("stream-next-offset")}.`;
      showInstead(`Showing ${shown.length} from the past`, [...shown, element("span", "note", end)]);
    },
  });
}

/** @param {string[]} tokens The data is not parsed, so that its numbers keep their digits. */
function asRecord(tokens) {
  const { time, offset, encoding } = JSON.parse(tokens.join(""));
  const data = tokens.slice(tokens.indexOf('"data"') + 2, encoding ? -5 : -1);
  return element("div", "", element("span", "note", [time, offset, encoding].filter(Boolean).join(" ")), asJson(data));
}

export async function showSnapshot() {
  if (!current?.snapshotOffset) return;
  const offset = current.snapshotOffset;
  const snapshot = await call(urlOf(current.name, { offset: `${offset}_snapshot` }));
  const type = snapshot.headers.get("content-type") ?? "";
  const isText = /^text\/|json|xml/i.test(type);
  const bytes = await readAtMost(snapshot, isText ? MAX_SHOWN_BYTES : 1 << 16);
  const note = element("span", "note", `${type} at ${offset}, ${bytes ? size(bytes.length) : "too large to show"}`);
  const text = new TextDecoder().decode(bytes);
  const content = /json/i.test(type) ? asJson(tokensOf(text)) : element("span", "", text);
  showInstead("Showing the snapshot", bytes ? [note, isText ? content : asHex(bytes, 0)] : [note]);
}

export function storeSnapshot() {
  if (!current) return;
  const { name, nextOffset } = current;
  ask({
    title: "Store a snapshot",
    text: "Readers can start from it, and need not read the data before its offset.",
    fields: [
      { label: "Offset", value: nextOffset },
      { label: "Content type", value: "application/json", list: "types" },
      { label: "Content" },
    ],
    confirm: "Store",
    act: async ([offset, type, body]) => {
      const url = urlOf(name, { offset: `${offset.trim()}_snapshot` });
      await call(url, { method: "PUT", headers: { "content-type": type }, body });
      await refreshMetadata(true);
    },
  });
}
