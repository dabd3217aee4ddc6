// The page that lists the responses which the proxy is receiving.

import { Refusal, call, urlOf } from "./api.js";
import { element, tableOf } from "./dom.js";
import { size } from "./format.js";
import { localSecond } from "./offset.js";

/** @returns {import("./server.js").ServerPage} */
export function proxiedPage() {
  const url = urlOf("__ds/proxied");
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
      Response: element("code", "", id),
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
