// One stream's page: its metadata, its tail, and the controls around them.

import { Refusal, call, curl, urlOf } from "./api.js";
import { button, byId, element, part, sleep } from "./dom.js";
import { size } from "./format.js";
import { Tail, position, report } from "./tail.js";

export const viewChoice = byId("view", HTMLSelectElement);

/**
 * @typedef {object} Opened
 * @property {string} name
 * @property {string} contentType
 * @property {string} kind
 * @property {string} [createdAt]
 * @property {boolean} [isJson]
 * @property {string} [nextOffset]
 * @property {string | null} [snapshotOffset]
 */

/** @type {Opened | undefined} */
export let current;
/** @type {Tail | undefined} */
let tail;
let [isPaused, isShowingPast, hasNews, opening] = [false, false, false, new AbortController()];

export function streamCommand() {
  if (!current || !tail) return "";
  if (current.kind === "document") return curl(urlOf(current.name), "-N -H 'Subscribe: true'");
  return curl(urlOf(current.name, { last: String(tail.last), live: isPaused ? "" : "sse" }), isPaused ? "" : "-N");
}

/** @param {string} name Empty for none. */
export async function openStream(name) {
  opening.abort();
  tail?.stop();
  [current, tail, opening] = [undefined, undefined, new AbortController()];
  const { signal } = opening;
  if (part("name").textContent !== name) byId("data", HTMLTextAreaElement).value = "";
  part("stream").hidden = !name;
  part("name").textContent = name;
  for (const id of ["metadata", "tail", "problem"]) part(id).replaceChildren();
  offer({});
  report("waiting", "Connecting…");
  while (name && !signal.aborted) {
    try {
      const { headers } = await fetchMetadata(name, signal);
      /** @type {import("./api.js").Listed | undefined} */
      const listed = (await (await call(urlOf("__ds/streams", { prefix: name, limit: "1" }), { signal })).json())
        .streams[0];
      current = {
        name,
        contentType: headers.get("content-type") ?? "",
        kind: listed?.kind ?? "stream",
        createdAt: listed?.created_at,
      };
      current.isJson = isJson(current);
      viewChoice.options[0].disabled = !current.isJson;
      viewChoice.value = isJson(current) ? "json" : /^text\/|json|xml/i.test(current.contentType) ? "text" : "hex";
      showMetadata(headers);
      return restartTail();
    } catch (error) {
      if (!(error instanceof Refusal) || error.status >= 500 || error.status === 429) await sleep(1000);
      else
        return report(
          "failed",
          error.status < 404 ? "Reading it needs a token that covers it" : "There is no such stream",
        );
    }
  }
}

/** @param {{contentType: string, kind: string}} resource */
const isJson = ({ contentType, kind }) =>
  (kind === "document" ? /^[^;]*[/+]json\s*(;|$)/i : /^application\/json\s*(;|$)/i).test(contentType);

export function restartTail() {
  if (!current) return;
  tail?.stop();
  isShowingPast = false;
  const view = /** @type {import("./tail.js").View} */ (viewChoice.value);
  const subject = { name: current.name, view, isJson: isJson(current), isDocument: current.kind === "document" };
  tail = new Tail(subject, () => (hasNews = true));
  const hint = subject.isJson
    ? "A JSON value, or an array of messages"
    : view === "hex"
      ? "Hex, such as de ad"
      : "Text";
  byId("data", HTMLTextAreaElement).placeholder = hint;
  setPaused(false);
}

/** A browser has six connections to a server, so a tab that nobody sees gives up its long-poll. */
export function followVisibility() {
  if (document.hidden) tail?.stop();
  else if (!isPaused) tail?.run();
}

/** Picks a stream up once it has been created, or created anew. */
export async function reopenIfBack() {
  const name = part("name").textContent;
  if (!name || part("status").dataset.state !== "failed") return;
  offer({});
  const isBack = await call(urlOf(name), { method: "HEAD" }).catch(() => false);
  if (isBack && name === part("name").textContent) await openStream(name);
}

export const togglePause = () => (isShowingPast ? restartTail() : setPaused(!isPaused));

/**
 * Shows something else in place of the tail, until the user resumes that.
 * @param {string} status
 * @param {HTMLElement[]} pieces
 */
export function showInstead(status, pieces) {
  setPaused(true);
  [isShowingPast, button("pause").hidden] = [true, false];
  part("tail").replaceChildren(...pieces);
  part("tail").scrollTop = 0;
  report("waiting", status);
}

/** @param {boolean} paused */
function setPaused(paused) {
  isPaused = paused;
  button("pause").textContent = paused ? "Resume" : "Pause";
  if (!paused) return void tail?.run();
  tail?.stop();
  report("waiting", "Paused");
}

/** Fetches the metadata again, if the stream has changed. A failure shows in the tail's status. */
export async function refreshMetadata(isForced = false) {
  if (!current || !(hasNews || isForced)) return;
  hasNews = false;
  const response = await fetchMetadata(current.name, opening.signal).catch(() => undefined);
  if (response) showMetadata(response.headers);
}

/**
 * @param {string} name
 * @param {AbortSignal} signal
 */
function fetchMetadata(name, signal) {
  return call(urlOf(name, { fork_source: "true" }), { method: "HEAD", signal });
}

/** @param {Headers} headers */
function showMetadata(headers) {
  if (!current) return;
  const [earliest, next] = [headers.get("stream-earliest-offset") ?? "", headers.get("stream-next-offset") ?? ""];
  [current.nextOffset, current.snapshotOffset] = [next, headers.get("stream-snapshot-offset")];
  /** @param {string | null | undefined} time */
  const local = (time) => time && new Date(time).toLocaleString();
  /** @param {string} name @param {string} unit */
  const measured = (name, unit) => headers.has(name) && `${headers.get(name)} ${unit}`;
  const facts = {
    Type: current.contentType,
    Kind: current.kind !== "stream" && current.kind,
    Size: size(next ? position(next) - position(earliest) : Number(headers.get("content-length"))),
    Created: local(current.createdAt),
    "Next offset": next,
    "Earliest offset": position(earliest) > 0 && earliest,
    Snapshot: current.snapshotOffset,
    "Compacted by": headers.get("stream-compact-by"),
    "Compacted to": headers.get("stream-compacted-to"),
    "Forked from": decodeURIComponent(headers.get("stream-forked-from") ?? ""),
    "Fork offset": headers.get("stream-fork-offset"),
    Version: headers.get("version"),
    "Merge type": headers.get("merge-type"),
    TTL: measured("stream-ttl", "s"),
    Expires: local(headers.get("stream-expires-at")),
    Retention: [measured("stream-retention-seconds", "s"), measured("stream-retention-bytes", "B")]
      .filter(Boolean)
      .join(", "),
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  part("metadata").replaceChildren(
    ...known.map(([term, value]) => element("div", "", element("dt", "", term), element("dd", "", String(value)))),
  );
  const isOpen = !headers.has("stream-closed");
  offer({
    append: isOpen && current.kind === "stream",
    fork: current.kind !== "document",
    delete: true,
    pause: isOpen,
  });
}

/** @param {{append?: boolean, fork?: boolean, delete?: boolean, pause?: boolean}} actions */
function offer(actions) {
  part("append").hidden = button("close").disabled = !actions.append;
  [button("fork").disabled, button("delete").disabled] = [!actions.fork, !actions.delete];
  button("settings").disabled = !actions.delete;
  button("look-up").hidden = button("store-snapshot").hidden = !actions.fork;
  button("show-snapshot").hidden = !actions.fork || !current?.snapshotOffset;
  button("pause").hidden = !actions.pause && !isPaused;
}
