// Shows the pages that are about the server and not about one stream, and keeps them fresh.

import { Refusal, curl } from "./api.js";
import { describe, element, part, update } from "./dom.js";
import { proxiedPage, responsePage } from "./proxied.js";
import { subscriptionPage, subscriptionsPage } from "./subscriptions.js";

/** @typedef {{title: string, url: string, load: () => Promise<HTMLElement[]>}} ServerPage */

/** @type {ServerPage | undefined} */
let page;

export const serverCommand = () => (page ? curl(page.url) : "");

/**
 * @param {string} name
 * @param {import("./route.js").Parameters} parameters
 * @returns {string | undefined} The page's title, if there is a page of that name.
 */
export function openServerPage(name, { id, after = "" }) {
  const previous = page;
  page = undefined;
  if (name === "__ds/proxied") page = id ? responsePage(id) : proxiedPage();
  if (name === "__ds/subscriptions") page = id ? subscriptionPage(id) : subscriptionsPage(after);
  part("server").hidden = !page;
  for (const link of part("sections").querySelectorAll("a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${page ? name : ""}` ? "page" : null;
  }
  if (page && page.url !== previous?.url) {
    part("server-title").textContent = page.title;
    part("server-content").replaceChildren();
    part("server-title").focus();
  }
  refreshServerPage();
  return page?.title;
}

export async function refreshServerPage() {
  const loading = page;
  const content = await loading?.load().catch((error) => {
    return [element("p", "problem", error instanceof Refusal ? describe(error) : "The server cannot be reached.")];
  });
  if (content && loading === page) update(part("server-content"), content);
}
