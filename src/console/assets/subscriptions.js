// The pages that say how far behind each subscription is, and why.

import { call, urlOf } from "./api.js";
import { anchor, element, factsOf, tableOf } from "./dom.js";
import { size } from "./format.js";
import { localSecond, position } from "./offset.js";
import { linkTo } from "./route.js";

const LIST = "__ds/subscriptions";
const PAGE_SIZE = "50";
const MAX_SHOWN_STREAMS = 200;

/**
 * @typedef {object} Subscription
 * @property {string} [type]
 * @property {string | null} pattern
 * @property {string | null} [webhook_url]
 * @property {{url: string} | null} [webhook]
 * @property {string | null} wake_stream
 * @property {string | null} description
 * @property {string} status
 * @property {number} stream_count
 * @property {number} pending_streams
 * @property {number} pending_bytes
 * @property {number} lost_bytes
 * @property {number} failures
 * @property {string | null} last_error
 * @property {string | null} last_error_at
 * @property {string | null} next_attempt_at
 * @property {{holder: string | null, expires_at: string} | null} lease
 *
 * @typedef {{path: string, acked_offset: string}} Link
 */

/**
 * @param {string} text
 * @param {string} detail It goes below, in small type.
 */
const detailed = (text, detail) => element("span", "", text, element("small", "faint", detail));

/** @param {Subscription} subscription One that the server cannot load has only an id, a status and an error. */
function stateOf({ type, status, failures, lease, pending_streams }) {
  if (status === "failed") return element("span", "danger", type ? `Failing (${failures} in a row)` : "Damaged");
  if (!lease) return pending_streams ? element("span", "warning", "Waiting for a worker") : "Up to date";
  return detailed(lease.holder ? `Held by ${lease.holder}` : "Held", `until ${localSecond(lease.expires_at)}`);
}

/** @param {Subscription} subscription */
function lagOf({ type, pending_bytes, pending_streams, stream_count }) {
  const streams = `${stream_count} stream${stream_count === 1 ? "" : "s"}`;
  return type ? detailed(size(pending_bytes), `in ${pending_streams} of ${streams}`) : "";
}

/** @param {Subscription} subscription */
const lossOf = ({ lost_bytes }) => (lost_bytes ? element("span", "danger", size(lost_bytes)) : "");

/** @param {Subscription} subscription */
const errorOf = ({ last_error, last_error_at }) => (last_error ? detailed(last_error, localSecond(last_error_at)) : "");

/** @param {Subscription} subscription */
const targetOf = ({ wake_stream, webhook_url, webhook }) =>
  wake_stream ? anchor(linkTo(wake_stream), wake_stream) : (webhook_url ?? webhook?.url ?? "");

/**
 * @param {string} after
 * @returns {import("./server.js").ServerPage}
 */
export function subscriptionsPage(after) {
  const url = urlOf(LIST, { after, limit: PAGE_SIZE });
  const load = async () => {
    /** @type {{subscriptions: (Subscription & {id: string})[], next: string | null}} */
    const { subscriptions, next } = await (await call(url)).json();
    const rows = subscriptions.map((subscription) => ({
      Subscription: anchor(linkTo(LIST, { id: subscription.id }), subscription.id),
      Wakes: targetOf(subscription),
      Lag: lagOf(subscription),
      Lost: lossOf(subscription),
      State: stateOf(subscription),
      "Next attempt": localSecond(subscription.next_attempt_at),
      "Last error": errorOf(subscription),
    }));
    const pager = element("p", "row");
    if (after) pager.append(anchor(linkTo(LIST), "First page"));
    if (next) pager.append(anchor(linkTo(LIST, { after: next }), "Next page"));
    return [tableOf(rows, after || next ? "None on this page." : "There are no subscriptions to show."), pager];
  };
  return { title: "Subscriptions", url, load };
}

/**
 * @param {string} id
 * @returns {import("./server.js").ServerPage}
 */
export function subscriptionPage(id) {
  const url = `${urlOf(LIST)}/${encodeURIComponent(id)}`;
  const load = async () => {
    /** @type {Subscription & {streams: Link[]}} */
    const subscription = await (await call(url)).json();
    const facts = factsOf({
      Type: subscription.type,
      Pattern: subscription.pattern,
      Wakes: targetOf(subscription),
      Description: subscription.description,
      Lag: lagOf(subscription),
      Lost: lossOf(subscription),
      State: stateOf(subscription),
      "Next attempt": localSecond(subscription.next_attempt_at),
      "Last error": errorOf(subscription),
    });
    const tails = await tailsOf(subscription.streams.map(({ path }) => path));
    const links = subscription.streams.map((link) => {
      return { ...link, lag: position(tails.get(link.path) ?? "") - position(link.acked_offset) };
    });
    links.sort((one, other) => (other.lag || 0) - (one.lag || 0));
    const rows = links.slice(0, MAX_SHOWN_STREAMS).map(({ path, acked_offset, lag }) => ({
      Stream: anchor(linkTo(path, { at: acked_offset }), path),
      Lag: Number.isNaN(lag) ? "" : size(Math.max(lag, 0)),
      "Acknowledged up to": element("code", "", acked_offset),
    }));
    const left = subscription.stream_count - rows.length;
    const note = element("p", "note", left > 0 ? `${left.toLocaleString()} more streams are left out.` : "");
    return [element("dl", "", ...facts), tableOf(rows, "It covers no stream yet."), note];
  };
  return { title: `Subscription ${id}`, url, load };
}

/**
 * A subscription does not give its streams' tails. One page of the listing has them, unless they are many or far apart.
 * @param {string[]} names
 */
async function tailsOf(names) {
  const shared = [...(names[0] ?? "")];
  for (const name of names) while (!name.startsWith(shared.join(""))) shared.pop();
  /** @type {import("./api.js").Listing} */
  const { streams } = await (await call(urlOf("__ds/streams", { prefix: shared.join(""), limit: "1000" }))).json();
  return new Map(streams.map(({ path, next_offset }) => [path, next_offset]));
}
