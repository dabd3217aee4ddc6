// Looking up the records between two times or offsets, or those of a stream's compacted form.

import { call, urlOf } from "./api.js";
import { anchor, ask, element, part } from "./dom.js";
import { MAX_CHARACTERS, asJson, elementsOf } from "./format.js";
import { isOffset, parsePoint } from "./offset.js";
import { linkBesideList, linkWith, navigate } from "./route.js";
import { drawnOrCut, parseRecord } from "./rows.js";
import { report } from "./status.js";

const MAX_SHOWN_CHARACTERS = 1 << 20;
const MAX_SHOWN_RECORDS = 500;

/**
 * @typedef {import("./stream.js").Opened} Opened
 * @typedef {import("./route.js").Parameters} Range
 */

/**
 * @param {string} name
 * @param {Range} range
 */
export function rangeUrl(name, { tab, from = "", until = "", limit = "" }) {
  const compacted = tab === "compacted" ? "" : "false";
  return urlOf(name, { [isOffset(from) ? "offset" : "since"]: from, until, limit, records: "true", compacted });
}

/** @param {Opened} stream */
export function lookUp({ name, isJson }) {
  ask({
    title: "Look up",
    text: "Times are like 15m ago, 14:30 or 2030-01-31 14:30.",
    fields: [
      { label: "From this time or offset (optional)", isOptional: true },
      { label: "Up to this time or offset (optional)", isOptional: true },
      { label: `At most this many ${isJson ? "messages" : "bytes"}`, value: isJson ? "100" : "32768" },
    ],
    confirm: "Show",
    act: async (values, signal) => {
      const [from, until] = values.slice(0, 2).map((value) => value.trim() && parsePoint(value));
      const range = { from, until, limit: values[2].trim() };
      // It is tried here, so that a mistake can be mended in the dialog.
      await (await call(rangeUrl(name, range), { signal })).body?.cancel();
      navigate(linkBesideList(name, range));
    },
  });
}

/**
 * @param {Opened} stream
 * @param {Range} range
 * @param {AbortSignal} signal
 */
export async function showRange({ name, isJson }, range, signal) {
  report("waiting", "Looking up");
  const page = await call(rangeUrl(name, range), { signal });
  const records = elementsOf(await page.text());
  signal.throwIfAborted();
  const shown = [];
  let [next, characters] = [page.headers.get("stream-next-offset") ?? "", 0];
  for (const record of records) {
    const { time, offset, encoding, data } = isJson ? parseRecord(record) : JSON.parse(record);
    if (shown.length === MAX_SHOWN_RECORDS || characters > MAX_SHOWN_CHARACTERS) {
      next = offset;
      break;
    }
    const stamp = element("span", "note", [time, offset, encoding].filter(Boolean).join(" "));
    shown.push(element("div", "", stamp, drawnOrCut(isJson ? data : JSON.stringify(data), asJson)));
    characters += Math.min(record.length, MAX_CHARACTERS);
  }
  const isEnd = page.headers.has("stream-until-reached") || page.headers.has("stream-up-to-date");
  const more = isEnd && shown.length === records.length ? [] : [" ", anchor(linkWith({ from: next }), "Next page")];
  part("tail").replaceChildren(...shown, element("span", "note", `The next offset is ${next}.`, ...more));
  part("scroller").scrollTop = 0;
  // Near the form's end, the server gives the history instead.
  const source = page.headers.has("stream-compacted-to") ? "the compacted form" : "the past";
  report("closed", `Showing ${shown.length} from ${source}`);
}
