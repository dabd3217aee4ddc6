// The list of streams: folders, searching and paging.

import { Refusal, call, curl, urlOf } from "./api.js";
import { anchor, button, byId, describe, element, part, update } from "./dom.js";
import { size } from "./format.js";
import { currentRoute, linkBesideList, linkWith, navigate } from "./route.js";

const PAGE_SIZE = "50";
const [search, folders] = [byId("search", HTMLInputElement), byId("folders", HTMLInputElement)];
const items = part("streams");

/** Where each page up to the current one starts, and the next. */
let [starts, next] = [[""], ""];
let [shownQuery, shownNames, running] = ["", "", new AbortController()];
/** @type {(isEmpty: boolean) => void} */
let onLoad = () => {};
/** @type {{path: string, label: string, details?: string}[]} A folder has no details. */
let entries = [];

function pageUrl() {
  const [after, delimiter] = [starts[starts.length - 1], folders.checked ? "/" : ""];
  return urlOf("__ds/streams", { prefix: search.value, delimiter, after, limit: PAGE_SIZE });
}

export const listCommand = () => curl(pageUrl());

/** Brings the list into line with the route. */
export function routeList() {
  const { prefix, parameters } = currentRoute();
  if (search.value !== prefix) search.value = prefix;
  folders.checked = !parameters.flat;
  const crumbs = [anchor(linkWith({ prefix: "" }), "All")];
  for (const { 0: segment, index } of prefix.matchAll(/[^/]*\//g)) {
    crumbs.push(anchor(linkWith({ prefix: prefix.slice(0, index + segment.length) }), segment.slice(0, -1)));
  }
  update(part("crumbs"), crumbs);
  render();
  const query = JSON.stringify([prefix, folders.checked]);
  if (query !== shownQuery) turnTo([""]);
  shownQuery = query;
}

export async function refreshList() {
  running.abort();
  running = new AbortController();
  const { signal } = running;
  try {
    /** @type {import("./api.js").Listing} */
    const page = await (await call(pageUrl(), { signal })).json();
    const hidden = folders.checked ? search.value.lastIndexOf("/") + 1 : 0;
    entries = [
      ...(page.prefixes ?? []).map((path) => ({ path, label: path.slice(hidden) })),
      ...page.streams.map((one) => ({ path: one.path, label: one.path.slice(hidden), details: detailsOf(one) })),
    ];
    const isEmpty = !entries.length && !page.next && starts.length === 1 && !search.value;
    next = page.next ?? "";
    render();
    part("list-note").textContent = entries.length ? "" : isEmpty ? "No streams yet." : "No match here.";
    part("pager").hidden = starts.length === 1 && !next;
    part("page").textContent = `Page ${starts.length}`;
    [button("previous").disabled, button("next").disabled] = [starts.length === 1, !next];
    onLoad(isEmpty);
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof Refusal && error.status === 401) entries = [];
    render();
    const isLocked = error instanceof Refusal && error.code === "MISSING_TOKEN";
    part("list-note").textContent = isLocked
      ? "A token is needed."
      : error instanceof Refusal
        ? describe(error)
        : "The server cannot be reached.";
  }
}

/** @param {import("./api.js").Listed} stream */
function detailsOf({ content_type, kind, bytes, closed, forked_from }) {
  const facts = [
    content_type.split(";")[0],
    kind !== "document" && size(bytes),
    kind !== "stream" && kind,
    closed && "closed",
    forked_from && `fork of ${forked_from}`,
  ];
  return facts.filter(Boolean).join(" · ");
}

function render() {
  // Links stay while the names do, so that a refresh takes neither the focus nor a click.
  const names = JSON.stringify(entries.map(({ path, label }) => [path, label]));
  if (names !== shownNames) {
    const focused = items.querySelector("a:focus")?.getAttribute("title");
    const links = entries.map(({ path, label, details }) => {
      const link = element("a", details ? "" : "folder", element("b", "", label), element("small", ""));
      return Object.assign(link, { href: "#", title: path });
    });
    items.replaceChildren(...links.map((link) => element("li", "", link)));
    if (focused) (links.find((link) => link.title === focused) ?? links[0] ?? search).focus();
    shownNames = names;
  }
  const { name } = currentRoute();
  items.querySelectorAll("a").forEach((link, at) => {
    const { path, details } = entries[at];
    link.href = details ? linkBesideList(path) : linkWith({ prefix: path });
    link.ariaCurrent = path === name ? "page" : null;
    link.children[1].textContent = details ?? "";
  });
}

/** @param {string[]} pages */
function turnTo(pages) {
  [starts, next, items.scrollTop] = [pages, "", 0];
  return refreshList();
}

/** @param {(isEmpty: boolean) => void} listener Told after each page whether the server has no streams at all. */
export function startList(listener) {
  onLoad = listener;
  search.oninput = () => navigate(linkWith({ prefix: search.value }), true);
  folders.onchange = () => navigate(linkWith({ flat: folders.checked ? "" : "true" }), true);
  button("next").onclick = () => next && turnTo([...starts, next]);
  button("previous").onclick = () => starts.length > 1 && turnTo(starts.slice(0, -1));
  search.onkeydown = items.onkeydown = (event) => {
    if (event.key === "ArrowLeft" && event.target !== search && !event.altKey && !event.metaKey) {
      navigate(linkWith({ prefix: search.value.replace(/[^/]*\/?$/, "") }));
    }
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step) return;
    const stops = [search, ...items.querySelectorAll("a")];
    stops[stops.findIndex((stop) => stop === event.target) + step]?.focus();
    event.preventDefault();
  };
}
