// The pages that list the responses which the proxy is receiving, and show what has come of one.

import { asTerminal } from "./ansi.js";
import { Refusal, base, call, urlOf } from "./api.js";
import { anchor, element, factsOf, tableOf } from "./dom.js";
import { size } from "./format.js";
import { localSecond, position } from "./offset.js";
import { linkTo } from "./route.js";

const LIST = "__ds/proxied";
const MAX_SHOWN_BYTES = 4096;

/** @returns {import("./server.js").ServerPage} */
export function proxiedPage() {
  const url = urlOf(LIST);
  const load = async () => {
    /** @type {{responses: {id: string, upstream: string, started_at: string, bytes: number}[], count: number}} */
    let running;
    try {
      running = await (await call(url)).json();
    } catch (error) {
      if (!(error instanceof Refusal && error.status === 404)) throw error;
      return [element("p", "note", "The proxy is off. The flag --proxy-allow turns it on.")];
    }
    const rows = running.responses.map(({ id, upstream, started_at, bytes }) => ({
      Response: anchor(linkTo(LIST, { id }), id),
      Upstream: upstream,
      Started: localSecond(started_at),
      Received: size(bytes),
    }));
    const left = running.count - rows.length;
    const note = element("p", "note", left > 0 ? `${left.toLocaleString()} newer ones are left out.` : "");
    return [tableOf(rows, "This node is receiving no response now."), note];
  };
  return { title: "Proxied responses", url, load };
}

/**
 * @param {string} id
 * @returns {import("./server.js").ServerPage}
 */
export function responsePage(id) {
  const url = `${base}/v1/proxy/${encodeURIComponent(id)}`;
  const load = async () => {
    const response = await call(`${url}?last=${MAX_SHOWN_BYTES}`);
    const { headers } = response;
    const bytes = position(headers.get("stream-next-offset") ?? "");
    const facts = factsOf({
      State: headers.get("upstream-outcome") ?? "running",
      "Upstream's status": headers.get("upstream-status") ?? "200",
      Type: headers.get("upstream-content-type"),
      Received: size(bytes),
    });
    const note = element("p", "note", bytes > MAX_SHOWN_BYTES ? `This is its last ${size(MAX_SHOWN_BYTES)}.` : "");
    return [element("dl", "", ...facts), note, element("div", "response", asTerminal(await response.text()))];
  };
  return { title: `Proxied response ${id}`, url, load };
}
