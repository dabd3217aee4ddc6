// A stream's snapshots: showing them, and storing one.

import { call, urlOf } from "./api.js";
import { contentOf } from "./content.js";
import { anchor, ask, element, part } from "./dom.js";
import { usualView } from "./format.js";
import { refreshMetadata } from "./metadata.js";
import { linkBesideList, navigate } from "./route.js";
import { report } from "./status.js";

/** @typedef {import("./stream.js").Opened} Opened */

/**
 * @param {string} name
 * @param {string} offset
 */
export const snapshotUrl = (name, offset) => urlOf(name, { offset: `${offset}_snapshot` });

/**
 * @param {Opened} stream
 * @param {string | undefined} chosen An offset, unless there is no snapshot.
 * @param {AbortSignal} signal
 */
export async function showSnapshots({ name, snapshots }, chosen, signal) {
  report("closed", chosen ? "Showing a snapshot" : "No snapshots");
  if (!chosen) {
    const note = "A snapshot is an application's state up to an offset, from which new readers can start.";
    return part("tail").replaceChildren(element("span", "note", note));
  }
  const choices = snapshots.toReversed().map((offset) => {
    const link = anchor(linkBesideList(name, { tab: "snapshots", snapshot: offset }), offset);
    link.ariaCurrent = offset === chosen ? "true" : null;
    return element("li", "", link, anchor(linkBesideList(name, { at: offset }), "Read on from there"));
  });
  part("tail").replaceChildren(element("ul", "choices", ...choices));
  const snapshot = await call(snapshotUrl(name, chosen), { signal });
  const type = snapshot.headers.get("content-type") ?? "";
  const content = await contentOf(snapshot, usualView(type, /^[^;]*[/+]json\s*(;|$)/i.test(type)));
  signal.throwIfAborted();
  part("tail").append(element("span", "note", `${type} at ${chosen}`), content);
}

/** @param {Opened} stream */
export function storeSnapshot(stream) {
  ask({
    title: "Store a snapshot",
    text: "Readers can start from it, and need not read the data before its offset.",
    fields: [
      { label: "Offset", value: stream.nextOffset },
      { label: "Content type", value: "application/json", list: "types" },
      { label: "Content" },
    ],
    confirm: "Store",
    act: async ([typed, type, body]) => {
      const offset = typed.trim();
      await call(snapshotUrl(stream.name, offset), { method: "PUT", headers: { "content-type": type }, body });
      await refreshMetadata(stream);
      navigate(linkBesideList(stream.name, { tab: "snapshots", snapshot: offset }));
    },
  });
}
