// Small charts of the last two minutes, from the server's metrics.

import { Refusal, base, call } from "./api.js";
import { element, part } from "./dom.js";
import { size } from "./format.js";

const POINTS = 60;
/** In seconds. The manual advises an alert beyond it. */
const WORRYING_LAG = 10;
const SVG = "http://www.w3.org/2000/svg";

/** @param {string} label */
function chart(label) {
  const [svg, line] = [document.createElementNS(SVG, "svg"), document.createElementNS(SVG, "polyline")];
  svg.setAttribute("viewBox", `0 -1 ${POINTS - 1} 22`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.ariaHidden = "true";
  line.setAttribute("points", `0,20 ${POINTS - 1},20`);
  svg.append(line);
  const [latest, values] = [element("b", "", "–"), /** @type {number[]} */ (Array(POINTS).fill(0))];
  /** @param {number} value */
  const add = (value) => {
    values.push(value);
    values.shift();
    const top = Math.max(...values) || 1;
    line.setAttribute("points", values.map((point, at) => `${at},${20 - (20 * point) / top}`).join(" "));
    latest.textContent = value.toLocaleString(undefined, { maximumSignificantDigits: 3, notation: "compact" });
  };
  return { figure: element("figure", "", element("figcaption", "", label, latest), svg), add };
}

const charts = [chart("Appends/s"), chart("Readers"), chart("Latency, ms"), chart("Bucket lag, s")];
charts[3].figure.hidden = true;
charts[2].figure.title = "The mean time that an append took";
/** @type {{at: number, appends: number, answered: number, seconds: number} | undefined} */
let previous;
let isDenied = false;

export function resetCharts() {
  [previous, isDenied] = [undefined, false];
  part("charts").replaceChildren(...charts.map(({ figure }) => figure));
}

export async function refreshCharts() {
  if (isDenied) return;
  let text;
  try {
    text = await (await call(`${base}/metrics`)).text();
  } catch (error) {
    isDenied = error instanceof Refusal && [401, 403].includes(error.status);
    if (isDenied) part("charts").replaceChildren(element("span", "note", "Charts need a token with admin:**"));
    return;
  }
  const lines = text.split("\n");
  /** @param {string} start */
  const total = (start) =>
    lines
      .filter((line) => line.startsWith(`durable_streams_${start}`))
      .reduce((sum, line) => sum + Number(line.split(" ")[1]), 0);
  const now = {
    at: performance.now() / 1000,
    appends: total('requests_total{operation="append",status="2xx"}'),
    answered: total('request_duration_seconds_count{operation="append"}'),
    seconds: total('request_duration_seconds_sum{operation="append"}'),
  };
  charts[1].add(total("live_readers"));
  // The bucket's metrics exist on every server, but only one that has a bucket has ever listed it.
  charts[3].figure.hidden = !total("object_store_list_requests");
  const [lag, backlog] = [total("object_store_lag_seconds"), size(total("object_store_backlog_bytes"))];
  charts[3].add(lag);
  charts[3].figure.title = `The age of the oldest write that the bucket lacks. The backlog is ${backlog}.`;
  charts[3].figure.classList.toggle("worrying", lag > WORRYING_LAG);
  // The counters start again with the server.
  if (previous && now.answered >= previous.answered) {
    charts[0].add((now.appends - previous.appends) / (now.at - previous.at));
    charts[2].add((1000 * (now.seconds - previous.seconds)) / (now.answered - previous.answered) || 0);
  }
  previous = now;
}
