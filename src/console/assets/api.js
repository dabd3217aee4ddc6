// Requests to the server, with the token if there is one.

const TOKEN_KEY = "durable-streams-token";
/** Relative to the page, so that a proxy may put the server under a path. */
export const base = new URL(".", location.href).href.replace(/\/$/, "");
const root = base + document.documentElement.dataset.root;

/** Says `denied` when the server wants another token, `token` when it has been given, and `route` on a new view. */
export const events = new EventTarget();

/**
 * @typedef {object} Listed
 * @property {string} path
 * @property {"stream" | "upload" | "document"} kind
 * @property {string} content_type
 * @property {number} bytes
 * @property {boolean} closed
 * @property {string} created_at
 * @property {string} earliest_offset
 * @property {string} next_offset
 * @property {string | null} forked_from
 * @property {string | null} fork_offset
 * @property {string[]} snapshots
 *
 * @typedef {{streams: Listed[], prefixes?: string[], next: string | null}} Listing
 */

export class Refusal extends Error {
  /**
   * @param {Response} response
   * @param {{error?: string | {code: string, message: string}, message?: string}} body Subscriptions nest their errors.
   */
  constructor({ status, headers }, { error, message }) {
    const cause = typeof error === "object" ? error : { code: error, message };
    super(cause.message ?? `the server answers ${status}`);
    this.status = status;
    this.code = cause.code;
    this.earliestOffset = headers.get("stream-earliest-offset");
  }
}

/** @param {string} token It is kept for this tab alone. */
export function setToken(token) {
  sessionStorage.setItem(TOKEN_KEY, token);
  events.dispatchEvent(new Event("token"));
}

export const currentToken = () => sessionStorage.getItem(TOKEN_KEY) ?? "";

/** @param {string} name */
export const encode = (name) => name.split("/").map(encodeURIComponent).join("/");

/** @param {string} name A URL would lose an empty or dotted segment, and so name another stream. */
export const fitsUrl = (name) => !name.split("/").some((segment) => ["", ".", ".."].includes(segment));

/** @param {string} name */
export const pathOf = (name) => `${document.documentElement.dataset.root}/${encode(name)}`;

/**
 * @param {string} name
 * @param {Record<string, string>} [query]
 */
export function urlOf(name, query = {}) {
  const given = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  return `${root}/${encode(name)}${given && "?"}${given}`;
}

/**
 * Throws a Refusal for an error's status.
 * @param {string} url
 * @param {{method?: string, headers?: Record<string, string>, body?: BodyInit, signal?: AbortSignal}} [options]
 */
export async function call(url, options = {}, token = currentToken()) {
  const headers = { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(url, { ...options, headers, cache: "no-store" });
  if (response.ok || response.status === 304) return response;
  // A server that has public streams has no public metrics, which is no reason to ask.
  if (response.status === 401 && token === currentToken() && url !== `${base}/metrics`) {
    events.dispatchEvent(new Event("denied"));
  }
  throw new Refusal(response, await response.json().catch(() => ({})));
}

/** @param {string} text A header's value is a string of bytes, while this may be any text. */
export const headerValue = (text) => String.fromCharCode(...new TextEncoder().encode(text));

/**
 * @param {Response} response
 * @param {number} limit
 * @returns {Promise<Uint8Array | undefined>} Nothing if the body is larger.
 */
export async function readAtMost(response, limit) {
  const [reader, pieces] = [response.body?.getReader(), /** @type {BlobPart[]} */ ([])];
  for (let length = 0, piece; (piece = (await reader?.read())?.value);) {
    length += piece.length;
    if (length > limit) return reader?.cancel().then(() => undefined);
    pieces.push(piece);
  }
  return new Uint8Array(await new Blob(pieces).arrayBuffer());
}

/**
 * The command that makes a request. It names the token's variable, and never holds the token.
 * @param {string} url
 * @param {string} [flags]
 */
export function curl(url, flags = "") {
  const token = currentToken() ? '-H "Authorization: Bearer $DS_TOKEN"' : "";
  return ["curl", `'${url.replaceAll("'", "%27")}'`, flags, token].filter(Boolean).join(" ");
}
