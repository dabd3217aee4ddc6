// A textarea that stays the same in every page. The server merges, so a page only sends its edits, and applies each
// update that is made for the version that it has. The document's URL follows the # in the page's own.

import { readUpdates } from "./updates.js";

const url = location.hash.slice(1) || "http://localhost:4437/v1/stream/notes";
const area = /** @type {HTMLTextAreaElement} */ (document.querySelector("textarea"));
const status = /** @type {HTMLElement} */ (document.querySelector("[role=status]"));
const headers = { "Merge-Type": "simpleton", Peer: Math.random().toString(36).slice(2) };

/** The text as code points, which is what ranges count. @type {string[]} */
let text = [];
/** Its version, as it is written in a header. */
let version = "";
/** How many code points this page has inserted and deleted. */
let count = 0;
/** The edits that the server has yet to acknowledge. @type {RequestInit[]} */
const unsent = [];
let isGone = false;

const pause = () => new Promise((resolve) => setTimeout(resolve, 1000));

/** @param {string} message */
function say(message) {
  if (!isGone) status.textContent = message;
}

/** The page keeps its text, since that may now be the only copy. */
function giveUp() {
  say("The document was deleted, or this page is too far behind. Copy what you need, and reload.");
  [isGone, area.readOnly] = [true, true];
}

area.oninput = () => {
  const typed = Array.from(area.value);
  let [start, end, typedEnd] = [0, text.length, typed.length];
  while (start < Math.min(end, typedEnd) && text[start] === typed[start]) start++;
  while (start < Math.min(end, typedEnd) && text[end - 1] === typed[typedEnd - 1])
    [end, typedEnd] = [end - 1, typedEnd - 1];
  if (start === end && start === typedEnd) return;
  count += end - start + typedEnd - start;
  const edit = {
    Parents: version,
    Version: `"${headers.Peer}-${count - 1}"`,
    "Content-Range": `text [${start}:${end}]`,
  };
  [text, version] = [typed, edit.Version];
  const request = { method: "PUT", headers: { ...headers, ...edit }, body: typed.slice(start, typedEnd).join("") };
  if (unsent.push(request) === 1) void send();
};

/** An edit can safely be sent twice, since the server knows it by its version. */
async function send() {
  say("Saving");
  while (unsent.length > 0 && !isGone) {
    const response = await fetch(url, unsent[0]).catch(() => undefined);
    if (response?.ok) unsent.shift();
    else if (response && ![309, 429].includes(response.status) && response.status < 500) return giveUp();
    else await pause();
  }
  say("Saved");
}

/** @param {import("./updates.js").Update} update */
function apply({ fields, text: snapshot, patches }) {
  if (!fields.get("http")?.startsWith("200")) return giveUp();
  // Any other update is for a version that this page has left by typing. The server sends another for the new one.
  if (fields.get("parents") !== version) return;
  if (patches.length === 0 && !fields.has("patches")) [text, area.value] = [Array.from(snapshot), snapshot];
  // All ranges refer to the text before the update, so the last goes first.
  for (const patch of patches.toReversed()) {
    const [start, end] = (patch.fields.get("content-range")?.match(/\d+/g) ?? []).map(Number);
    const [from, to] = [start, end].map((position) => text.slice(0, position).join("").length);
    area.setRangeText(patch.text, from, to, "preserve");
    text = [...text.slice(0, start), ...patch.text, ...text.slice(end)];
  }
  [version, area.disabled] = [fields.get("version") ?? "", false];
}

while (!isGone) {
  try {
    const response = await fetch(url, {
      headers: { ...headers, Subscribe: "true", ...(version && { Parents: version }) },
    });
    if (response.status === 410) giveUp();
    if (response.status !== 209 || !response.body) throw new Error(`the server answers ${response.status}`);
    say(unsent.length > 0 ? "Saving" : "Saved");
    for await (const update of readUpdates(response.body)) apply(update);
  } catch (error) {
    say(`Offline: ${error instanceof Error ? error.message : error}`);
    await pause();
  }
}
