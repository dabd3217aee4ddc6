// Points in a stream: offsets, and the times that a user types.

/** @type {Record<string, number>} */
const SECONDS = { s: 1, m: 60, h: 3600, d: 86_400 };

/** @param {string} offset This server's offsets end in a count of bytes. */
export const position = (offset) => Number(offset.split("_")[1]);

/** @param {string} text */
export const isOffset = (text) => /^(-1|\d+_\d+)$/.test(text);

/**
 * The offset of a byte within an append. The append's end has its writer's id, while its start may have a fork's source's.
 * @param {string} end
 * @param {number} at
 */
export const offsetWithin = (end, at) => `${end.split("_")[0]}_${String(at).padStart(16, "0")}`;

/**
 * @param {string} typed
 * @returns {string} An offset, or a time in UTC, so that a link means the same to everybody.
 */
export function parsePoint(typed) {
  const text = typed.trim();
  if (isOffset(text)) return text;
  const ago = text.match(/^-?(\d+(?:\.\d+)?) ?(s|m|h|d)(?:ec|econd|in|inute|our|ay)?s?(?: ago)?$/);
  const clock = text.match(/^(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?)$/);
  const dated = text.match(/^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:\d\d)?)?$/i);
  let time = new Date(NaN);
  if (ago) time = new Date(Date.now() - 1000 * Number(ago[1]) * SECONDS[ago[2]]);
  if (clock) time = new Date(`${localTime(Date.now()).slice(0, 10)}T${clock[1].padStart(2, "0")}${clock[2]}`);
  // Just after midnight, 23:50 means a few minutes ago.
  if (clock && time.getTime() > Date.now()) time.setDate(time.getDate() - 1);
  // The browser would take the 31st of February for a day in March.
  if (dated && new Date(dated[1]).toJSON()?.startsWith(dated[1])) {
    time = new Date(`${dated[1]}T${dated[2] ?? "00:00"}${dated[3]?.toUpperCase() ?? ""}`);
  }
  if (Number.isNaN(time.getTime())) {
    throw new Error("write an offset, or a time such as 15m ago, 14:30, 2030-01-31 14:30 or 2030-01-31T12:00:00Z");
  }
  return time.toISOString();
}

/**
 * In the browser's zone, and in a form that `parsePoint` reads.
 * @param {string | number} time
 */
export function localTime(time) {
  const date = new Date(time);
  return new Date(date.getTime() - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, -1).replace("T", " ");
}

/** @param {string | null | undefined} time */
export const localSecond = (time) => (time ? localTime(time).slice(0, -4) : "");
