// What the server says about a stream, and the buttons that follow from it.

import { call, urlOf } from "./api.js";
import { anchor, button, factsOf, part, update } from "./dom.js";
import { size } from "./format.js";
import { localSecond, position } from "./offset.js";
import { linkTo } from "./route.js";

/** @typedef {import("./stream.js").Opened} Opened */

/**
 * @param {string} name
 * @param {AbortSignal} signal
 * @returns {Promise<Opened>}
 */
export async function fetchMetadata(name, signal) {
  const { headers } = await call(urlOf(name, { fork_source: "true" }), { method: "HEAD", signal });
  /** @type {import("./api.js").Listing} */
  const { streams } = await (await call(urlOf("__ds/streams", { prefix: name, limit: "1" }), { signal })).json();
  const listed = streams.find(({ path }) => path === name.normalize());
  const [contentType, kind] = [headers.get("content-type") ?? "", listed?.kind ?? "stream"];
  return {
    name,
    kind,
    contentType,
    headers,
    signal,
    isJson: (kind === "document" ? /^[^;]*[/+]json\s*(;|$)/i : /^application\/json\s*(;|$)/i).test(contentType),
    isClosed: headers.has("stream-closed"),
    createdAt: listed?.created_at,
    earliestOffset: headers.get("stream-earliest-offset") ?? listed?.earliest_offset ?? "",
    nextOffset: headers.get("stream-next-offset") ?? listed?.next_offset ?? "",
    snapshots: listed?.snapshots ?? [],
    forkedFrom: listed?.forked_from ?? undefined,
    forkOffset: listed?.fork_offset ?? undefined,
  };
}

/**
 * @param {Opened} stream
 * @returns {Promise<unknown>} The error, if there was one. The old metadata then stays.
 */
export async function refreshMetadata(stream) {
  try {
    const fresh = await fetchMetadata(stream.name, stream.signal);
    if (!stream.signal.aborted) showMetadata(Object.assign(stream, fresh));
  } catch (error) {
    return error;
  }
}

/** @param {Opened} stream */
export const sizeOf = ({ kind, headers, earliestOffset, nextOffset }) =>
  kind === "document" ? Number(headers.get("content-length")) : position(nextOffset) - position(earliestOffset);

/** @param {Opened} stream */
export function showMetadata(stream) {
  const { headers, kind, forkedFrom, forkOffset } = stream;
  /** @param {string} name @param {string} unit */
  const measured = (name, unit) => headers.has(name) && `${headers.get(name)} ${unit}`;
  const source = decodeURIComponent(headers.get("stream-forked-from") ?? "");
  const facts = factsOf({
    Type: stream.contentType,
    Kind: kind !== "stream" && kind,
    Size: size(sizeOf(stream)),
    Created: localSecond(stream.createdAt),
    "Next offset": kind !== "document" && stream.nextOffset,
    "Earliest offset": kind !== "document" && position(stream.earliestOffset) > 0 && stream.earliestOffset,
    Snapshot: headers.get("stream-snapshot-offset"),
    "Compacted by": headers.get("stream-compact-by"),
    "Compacted to": headers.get("stream-compacted-to"),
    "Forked from": forkedFrom ? anchor(linkTo(forkedFrom, { at: forkOffset }), source) : source,
    "Fork offset": headers.get("stream-fork-offset"),
    Version: headers.get("version"),
    "Merge type": headers.get("merge-type"),
    TTL: measured("stream-ttl", "s"),
    Expires: localSecond(headers.get("stream-expires-at")),
    Retention: [measured("stream-retention-seconds", "s"), measured("stream-retention-bytes", "B")]
      .filter(Boolean)
      .join(", "),
  });
  update(part("metadata"), facts);
  offerActions(stream);
}

/** @param {Opened} [stream] */
export function offerActions(stream) {
  part("append").hidden = button("close").disabled = stream?.kind !== "stream" || stream.isClosed;
  button("fork").disabled = !stream || stream.kind === "document";
  button("delete").disabled = button("settings").disabled = !stream;
}
