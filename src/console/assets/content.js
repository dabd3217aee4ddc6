// Showing a whole body: a snapshot, or a document at its latest version or an earlier one.

import { asTerminal } from "./ansi.js";
import { call, headerValue, readAtMost, urlOf } from "./api.js";
import { element, part, sleep } from "./dom.js";
import { asHex, asJson, decoderFor } from "./format.js";
import { persistently, report } from "./status.js";

/** A document has no long-poll, so it is fetched again and again. */
const PAUSE_BETWEEN_POLLS = 1000;

/**
 * @param {Response} response
 * @param {import("./format.js").View} view
 */
export async function contentOf(response, view) {
  const bytes = await readAtMost(response, view === "hex" ? 1 << 16 : 1 << 20);
  if (!bytes) return element("span", "note", "It is too large to show. Download gives all of it.");
  if (view === "hex") return asHex(bytes, 0);
  const text = decoderFor(response.headers.get("content-type") ?? "").decode(bytes);
  return view === "json" ? asJson(text) : asTerminal(text);
}

/**
 * @param {string} name
 * @param {import("./format.js").View} view
 * @param {AbortSignal} signal
 */
export async function followDocument(name, view, signal) {
  for (let etag = ""; ; await sleep(PAUSE_BETWEEN_POLLS)) {
    await persistently(signal, async () => {
      const state = await call(urlOf(name), { signal, headers: etag ? { "if-none-match": etag } : {} });
      if (state.status === 304) return;
      const content = await contentOf(state, view);
      signal.throwIfAborted();
      part("tail").replaceChildren(content);
      etag = state.headers.get("etag") ?? "";
    });
    report("live", "Live");
  }
}

/**
 * @param {string} name
 * @param {string} version As the header has it.
 * @param {import("./format.js").View} view
 * @param {AbortSignal} signal
 */
export async function showVersion(name, version, view, signal) {
  report("closed", `At version ${version}`);
  const content = await contentOf(
    await call(urlOf(name), { signal, headers: { version: headerValue(version) } }),
    view,
  );
  signal.throwIfAborted();
  part("tail").replaceChildren(content);
}
