// One stream's page: it shows the view that the route names, with that view's controls.

import { Refusal, call, curl, fitsUrl, urlOf } from "./api.js";
import { followDocument, showVersion } from "./content.js";
import { anchor, button, byId, describe, element, part, update } from "./dom.js";
import { downloadBody, downloadStream } from "./download.js";
import { Feed } from "./feed.js";
import { patternOf } from "./filter.js";
import { showForks } from "./forks.js";
import { usualView } from "./format.js";
import { lookUp, rangeUrl, showRange } from "./lookup.js";
import { fetchMetadata, offerActions, refreshMetadata, showMetadata } from "./metadata.js";
import { isOffset, localTime, parsePoint } from "./offset.js";
import { Pages } from "./pages.js";
import { currentRoute, linkBesideList, linkWith, navigate } from "./route.js";
import { showSnapshots, snapshotUrl, storeSnapshot } from "./snapshots.js";
import { persistently, report, showProblem } from "./status.js";

const TYPING_PAUSE = 200;
const CONTROLS = ["filter", "go", "ends", "view", "pause", "look-up", "store-snapshot", "download"];

export const viewChoice = byId("view", HTMLSelectElement);
const [filterField, pointField] = [byId("filter", HTMLInputElement), byId("point", HTMLInputElement)];

/**
 * @typedef {object} Opened
 * @property {string} name
 * @property {string} kind
 * @property {string} contentType
 * @property {Headers} headers
 * @property {AbortSignal} signal It is aborted when the user leaves the stream.
 * @property {boolean} isJson
 * @property {boolean} isClosed
 * @property {string} earliestOffset
 * @property {string} nextOffset
 * @property {string[]} snapshots
 * @property {string} [createdAt]
 * @property {string} [forkedFrom]
 * @property {string} [forkOffset]
 *
 * @typedef {object} Showing
 * @property {string[]} controls
 * @property {() => string} command The same, for curl.
 * @property {() => unknown} [download]
 * @property {(isPaused: boolean) => void} [setPaused]
 * @property {() => void} [refresh] Told when the metadata has been fetched again.
 * @property {(offset: string) => unknown} [choose] Marks a row, if that is on the page already.
 *
 * @typedef {import("./route.js").Parameters} Parameters
 */

/** @type {Opened | undefined} */
export let current;
/** @type {Showing | undefined} */
let showing;
/** @type {Parameters} */
let shownParameters = {};
let [isPaused, opening, viewing] = [false, new AbortController(), new AbortController()];

export const streamCommand = () => showing?.command() ?? "";

/** @param {string} name Empty for none. */
export async function openStream(name) {
  opening.abort();
  [current, opening] = [undefined, new AbortController()];
  const { signal } = opening;
  if (part("name").textContent !== name) byId("data", HTMLTextAreaElement).value = "";
  part("stream").hidden = !name;
  part("name").textContent = name;
  for (const id of ["metadata", "tabs"]) part(id).replaceChildren();
  clearView();
  showControls();
  offerActions();
  if (!name) return;
  if (!fitsUrl(name)) return report("closed", "No stream can have this name");
  try {
    current = await persistently(signal, () => fetchMetadata(name, signal));
  } catch (error) {
    if (!signal.aborted) report("failed", reasonOf(error));
    return;
  }
  showMetadata(current);
  showView();
}

/** @param {unknown} error The answer to a `HEAD`, which has no message. */
function reasonOf(error) {
  const isDenied = error instanceof Refusal && [401, 403].includes(error.status);
  return isDenied ? "Reading it needs a token that covers it" : "There is no such stream";
}

function clearView() {
  viewing.abort();
  [showing, isPaused, viewing] = [undefined, false, new AbortController()];
  for (const id of ["tail", "problem", "edge-note"]) part(id).replaceChildren();
  part("earlier").hidden = part("later").hidden = true;
  report("waiting", "Connecting…");
}

function showControls() {
  for (const id of CONTROLS) part(id).hidden = !showing?.controls.includes(id);
  button("pause").textContent = isPaused ? "Resume" : "Pause";
}

/**
 * Shows what the route names, and leaves alone what is on show already.
 * @param {boolean} [isAskedFor] The user has asked to go to a point, and may have scrolled away from it since.
 */
export function showView(isAskedFor = false) {
  if (!current) return;
  const { prefix: _, flat: __, ...parameters } = currentRoute().parameters;
  const { at = "", filter = "" } = parameters;
  const changed = Object.keys({ ...parameters, ...shownParameters }).filter(
    (key) => parameters[key] !== shownParameters[key],
  );
  shownParameters = parameters;
  showTabs(current, parameters);
  filterField.value = filter;
  pointField.value = at === "-1" ? "" : isOffset(at) || Number.isNaN(Date.parse(at)) ? at : localTime(at);
  if (showing && !changed.length && !isAskedFor) return;
  if (changed.every((key) => key === "at") && showing?.choose?.(at)) return;
  clearView();
  const allowed = current.isJson ? ["json", "text", "hex"] : ["text", "hex"];
  viewChoice.options[0].disabled = !current.isJson;
  viewChoice.value = allowed.find((view) => view === parameters.view) ?? usualView(current.contentType, current.isJson);
  const view = /** @type {import("./format.js").View} */ (viewChoice.value);
  part("tail").dataset.view = parameters.tab === "history" ? "history" : view;
  const hint = current.isJson
    ? "A JSON value, or an array of messages"
    : view === "hex"
      ? "Hex, such as de ad"
      : "Text";
  byId("data", HTMLTextAreaElement).placeholder = hint;
  showing = startView(current, view, parameters, viewing.signal);
  showControls();
  if (document.hidden) followVisibility();
}

/**
 * @param {Opened} stream
 * @param {Parameters} parameters
 */
function showTabs({ name, kind, snapshots, headers }, { tab = "" }) {
  const count = snapshots.length ? ` (${snapshots.length})` : "";
  const compacted = headers.has("stream-compacted-to") && { compacted: "Compacted" };
  const tabs =
    kind === "document"
      ? { "": "Content", history: "History" }
      : { "": "Messages", ...compacted, snapshots: `Snapshots${count}`, forks: "Forks" };
  const links = Object.entries(tabs).map(([key, label]) =>
    Object.assign(anchor(linkBesideList(name, { tab: key }), label), { ariaCurrent: key === tab ? "page" : null }),
  );
  update(part("tabs"), links);
}

/**
 * @param {Opened} stream
 * @param {import("./format.js").View} view
 * @param {Parameters} parameters
 * @param {AbortSignal} signal
 * @returns {Showing}
 */
function startView(stream, view, parameters, signal) {
  const { name } = stream;
  const { tab, version, from, until, limit } = parameters;
  /** @param {unknown} error */
  const explain = (error) => signal.aborted || part("tail").append(element("p", "problem", describe(error)));
  if (stream.kind === "document") {
    if (tab === "history") return startFeed(stream, view, parameters, signal);
    if (!version) return startDocument(stream, view, signal);
    showVersion(name, version, view, signal).catch(explain);
    const command = () => curl(urlOf(name), `-H 'Version: ${version.replaceAll("'", "'\\''")}'`);
    return { controls: ["view", "download"], command, download: () => downloadBody(stream, { version }) };
  }
  if (tab === "forks") {
    showForks(stream, signal).catch(explain);
    return { controls: [], command: () => curl(urlOf("__ds/streams")) };
  }
  if (tab === "snapshots") {
    const snapshot = parameters.snapshot ?? stream.snapshots.at(-1);
    const shown = String(stream.snapshots);
    showSnapshots(stream, snapshot, signal).catch(explain);
    return {
      refresh: () => shown === String(stream.snapshots) || showView(true),
      controls: snapshot ? ["store-snapshot", "download"] : ["store-snapshot"],
      command: () => (snapshot ? curl(snapshotUrl(name, snapshot)) : ""),
      download: () => downloadBody(stream, { snapshot }),
    };
  }
  if (tab === "compacted") {
    const range = { tab, from, limit: "500" };
    showRange(stream, range, signal).catch(explain);
    return { controls: [], command: () => curl(rangeUrl(name, range)) };
  }
  if (!(from || until || limit)) return startFeed(stream, view, parameters, signal);
  showRange(stream, parameters, signal).catch(explain);
  isPaused = true;
  const setPaused = () => isPaused || navigate(linkBesideList(name));
  return { controls: ["pause", "look-up"], command: () => curl(rangeUrl(name, parameters)), setPaused };
}

/**
 * @param {Opened} stream
 * @param {import("./format.js").View} view
 * @param {Parameters} parameters
 * @param {AbortSignal} signal
 * @returns {Showing}
 */
function startFeed(stream, view, { at = "", filter }, signal) {
  const pages = new Pages(stream, view);
  const pattern = patternOf(filter, stream.isJson && !pages.isDocument);
  const feed = new Feed(pages, pattern);
  signal.addEventListener("abort", () => feed.stop());
  feed.open(at);
  const start = at && (isOffset(at) || !pages.isDocument) ? { [isOffset(at) ? "offset" : "since"]: at } : undefined;
  // Blocks of hex that match would make no file that anybody could use.
  const matching = pattern && (stream.isJson || pages.hasLines) ? { pages, pattern } : undefined;
  return {
    controls: ["filter", "go", "ends", "pause", ...(pages.isDocument ? [] : ["view", "look-up", "download"])],
    command: () => {
      const live = isPaused || pages.isDocument ? "" : "sse";
      return curl(urlOf(stream.name, { ...(start ?? { last: String(pages.count) }), live }), live && "-N");
    },
    download: () => downloadStream(stream, matching),
    setPaused: (paused) => feed.setPaused(paused),
    refresh: () => feed.refresh(),
    choose: (offset) => {
      const row = feed.viewport.choose(offset);
      row?.scrollIntoView({ block: "nearest" });
      return row;
    },
  };
}

/**
 * @param {Opened} stream
 * @param {import("./format.js").View} view
 * @param {AbortSignal} signal
 * @returns {Showing}
 */
function startDocument(stream, view, signal) {
  let polling = new AbortController();
  /** @param {boolean} paused */
  const setPaused = (paused) => {
    polling.abort();
    if (paused) return report("waiting", "Paused");
    polling = new AbortController();
    const either = AbortSignal.any([signal, polling.signal]);
    followDocument(stream.name, view, either).catch((error) => either.aborted || report("failed", describe(error)));
  };
  setPaused(false);
  return {
    controls: ["view", "pause", "download"],
    command: () => curl(urlOf(stream.name), "-N -H 'Subscribe: true'"),
    download: () => downloadBody(stream, {}),
    setPaused,
  };
}

/** A browser has six connections to a server, so a tab that nobody sees gives up its long-poll. */
export function followVisibility() {
  if (!isPaused && part("status").dataset.state !== "failed") showing?.setPaused?.(document.hidden);
}

/** Fetches the metadata again, and picks a stream up once it is created, or created anew. */
export async function refreshStream() {
  const name = part("name").textContent;
  if (name && part("status").dataset.state === "failed") {
    offerActions();
    const isBack = await call(urlOf(name), { method: "HEAD" }).catch(() => false);
    if (isBack && name === part("name").textContent) await openStream(name);
  } else if (current) {
    const stream = current;
    const error = await refreshMetadata(stream);
    if (stream !== current) return;
    // A view that is paused, or is in the past, makes no request that would tell it of a deletion.
    if (error instanceof Refusal && [404, 410].includes(error.status)) {
      viewing.abort();
      offerActions();
      return report("failed", reasonOf(error));
    }
    showTabs(stream, shownParameters);
    showing?.refresh?.();
  }
}

/** @param {string} at */
export function goTo(at) {
  part("problem").textContent = "";
  const link = linkWith({ at });
  if (link === location.hash) showView(true);
  else navigate(link);
}

/** @param {() => void} onChange Told when the command for curl changes without the route. */
export function startControls(onChange) {
  let typing = 0;
  filterField.oninput = () => {
    clearTimeout(typing);
    const { signal } = opening;
    const apply = () => signal.aborted || navigate(linkWith({ filter: filterField.value }), true);
    typing = window.setTimeout(apply, TYPING_PAUSE);
  };
  part("go").onsubmit = (event) => {
    event.preventDefault();
    try {
      goTo(pointField.value.trim() && parsePoint(pointField.value));
      part("scroller").focus();
    } catch (error) {
      showProblem(error);
    }
  };
  button("to-start").onclick = () => goTo("-1");
  button("to-end").onclick = () => goTo("");
  viewChoice.onchange = () => navigate(linkWith({ view: viewChoice.value }), true);
  button("pause").onclick = () => {
    isPaused = !isPaused;
    showing?.setPaused?.(isPaused);
    showControls();
    onChange();
  };
  button("look-up").onclick = () => current && lookUp(current);
  button("store-snapshot").onclick = () => current && storeSnapshot(current);
  button("download").onclick = () => showing?.download?.();
}
