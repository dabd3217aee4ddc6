// A stream's source and its forks. The server keeps no list of a stream's forks, so this goes through all streams.

import { call, urlOf } from "./api.js";
import { anchor, element, part } from "./dom.js";
import { size } from "./format.js";
import { position } from "./offset.js";
import { linkTo } from "./route.js";
import { report } from "./status.js";

/** The search asks whether to go on after this many pages or forks, since a server may hold millions of streams. */
const [PAGES_AT_A_TIME, FORKS_AT_A_TIME] = [20, 500];

/**
 * @param {import("./stream.js").Opened} stream
 * @param {AbortSignal} signal
 */
export async function showForks({ name, forkedFrom, forkOffset }, signal) {
  const found = element("ul", "choices");
  part("tail").replaceChildren(found);
  if (forkedFrom && forkOffset) {
    const source = anchor(linkTo(forkedFrom, { at: forkOffset }), forkedFrom);
    found.before(element("p", "", "This is a fork of ", source, ` at ${forkOffset}.`));
  }
  for (let [after, pages, searched, allowed] = ["", 1, 0, FORKS_AT_A_TIME]; ; pages++) {
    report("waiting", `Searched ${searched.toLocaleString()} streams…`);
    /** @type {import("./api.js").Listing} */
    const page = await (await call(urlOf("__ds/streams", { after, limit: "1000" }), { signal })).json();
    signal.throwIfAborted();
    found.append(...page.streams.filter((stream) => stream.forked_from === name).map(asFork));
    searched += page.streams.length;
    const count = `${found.children.length || "No"} fork${found.children.length === 1 ? "" : "s"}`;
    if (!page.next) return report("closed", count);
    after = page.next;
    if (pages % PAGES_AT_A_TIME && found.children.length < allowed) continue;
    report("waiting", `${count} in the first ${searched.toLocaleString()} streams`);
    const more = element("button", "", "Search further");
    found.after(more);
    await new Promise((resolve) => (more.onclick = resolve));
    more.remove();
    signal.throwIfAborted();
    allowed = found.children.length + FORKS_AT_A_TIME;
  }
}

/** @param {import("./api.js").Listed} fork */
function asFork({ path, fork_offset, next_offset }) {
  const at = fork_offset ?? next_offset;
  const facts = `left at ${at}, and has ${size(position(next_offset) - position(at))} of its own`;
  return element("li", "", anchor(linkTo(path, { at }), path), element("span", "faint", facts));
}
