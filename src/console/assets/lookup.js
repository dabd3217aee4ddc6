// Looking up the records between two times or offsets.

import { call, readAtMost, urlOf } from "./api.js";
import { ask, element, part } from "./dom.js";
import { asJson, elementsOf } from "./format.js";
import { isOffset } from "./offset.js";
import { linkBesideList, navigate } from "./route.js";
import { parseRecord } from "./rows.js";
import { report } from "./status.js";

const MAX_SHOWN_BYTES = 1 << 20;
const MAX_SHOWN_RECORDS = 500;

/**
 * @typedef {import("./stream.js").Opened} Opened
 * @typedef {import("./route.js").Parameters} Range
 */

/**
 * @param {string} name
 * @param {Range} range
 */
export const rangeUrl = (name, { from = "", until = "", limit = "" }) =>
  urlOf(name, { [isOffset(from) ? "offset" : "since"]: from, until, limit, records: "true", compacted: "false" });

/**
 * @param {string} name
 * @param {Range} range
 * @param {AbortSignal} [signal]
 */
async function fetchRange(name, range, signal) {
  const page = await call(rangeUrl(name, range), { signal });
  const bytes = await readAtMost(page, MAX_SHOWN_BYTES);
  if (!bytes) throw new Error("that is too much to show; ask for less");
  return { records: elementsOf(new TextDecoder().decode(bytes)), next: page.headers.get("stream-next-offset") };
}

/** @param {Opened} stream */
export function lookUp({ name, isJson }) {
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
      // It is tried here, so that a mistake can be mended in the dialog.
      await fetchRange(name, { from, until, limit });
      navigate(linkBesideList(name, { from, until, limit }));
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
  const { records, next } = await fetchRange(name, range, signal);
  signal.throwIfAborted();
  const shown = records.slice(0, MAX_SHOWN_RECORDS).map((record) => {
    const { time, offset, encoding, data } = isJson ? parseRecord(record) : JSON.parse(record);
    const stamp = element("span", "note", [time, offset, encoding].filter(Boolean).join(" "));
    return element("div", "", stamp, asJson(isJson ? data : JSON.stringify(data)));
  });
  const end = records.length > shown.length ? "More is left out." : `The next offset is ${next}.`;
  part("tail").replaceChildren(...shown, element("span", "note", end));
  report("waiting", `Showing ${shown.length} from the past`);
}
