// The view that the URL's fragment names: `#NAME?PARAMETERS`. No stream's name starts with `__ds`, so the server's own
// pages have names there.

import { encode, events } from "./api.js";

/** @typedef {Record<string, string | undefined>} Parameters */

export function currentRoute() {
  const [path, ...query] = location.hash.slice(1).split("?");
  /** @type {Parameters} */
  const parameters = Object.fromEntries(new URLSearchParams(query.join("?")));
  let name = path;
  try {
    name = decodeURIComponent(path);
  } catch {
    // Somebody has typed a name with a percent sign, which then stands for itself.
  }
  return { name, parameters, prefix: parameters.prefix ?? usualPrefix(name, parameters) };
}

/** @param {string} name */
export const isServerPage = (name) => name.startsWith("__ds/");

/**
 * Unless the link says otherwise, the list shows the folder of the stream that is open.
 * @param {string} name
 * @param {Parameters} parameters
 */
const usualPrefix = (name, { flat }) => (flat || isServerPage(name) ? "" : name.slice(0, name.lastIndexOf("/") + 1));

/**
 * @param {string} name
 * @param {Parameters} [parameters]
 */
export function linkTo(name, parameters = {}) {
  const query = new URLSearchParams();
  for (const [key, value] of Object.entries(parameters)) {
    const isNeeded = key === "prefix" ? value !== usualPrefix(name, parameters) : value;
    if (value !== undefined && isNeeded) query.set(key, value);
  }
  return `#${encode(name)}${query.size ? "?" : ""}${String(query).replaceAll("%2F", "/").replaceAll("%3A", ":")}`;
}

/**
 * A link that leaves the list as it is.
 * @param {string} name
 * @param {Parameters} [parameters]
 */
export function linkBesideList(name, parameters = {}) {
  const route = currentRoute();
  return linkTo(name, { ...parameters, prefix: route.prefix, flat: route.parameters.flat });
}

/**
 * A link to the present view, with some parameters changed.
 * @param {Parameters} changes
 */
export function linkWith(changes) {
  const { name, parameters, prefix } = currentRoute();
  return linkTo(name, { ...parameters, prefix, ...changes });
}

/**
 * @param {string} link
 * @param {boolean} [replaces] Typing replaces the history's entry, so that Back does not go letter by letter.
 */
export function navigate(link, replaces = false) {
  history[replaces || link === location.hash ? "replaceState" : "pushState"](null, "", link);
  events.dispatchEvent(new Event("route"));
}
