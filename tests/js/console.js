// What the console's tests share. Importing it gives a file one browser, and checks each test's page for faults.
// With SCREENSHOTS set to a folder, the tests leave pictures there.

import { afterAll, afterEach, beforeAll, expect } from "vitest";

import { launchBrowser, openPage } from "./browser.js";
import { startServer } from "./server.js";

export let server, page;
let browser, faults, origins;

beforeAll(async () => (browser = await launchBrowser()));
afterAll(() => browser.close());
afterEach(async () => {
  // The page asks for metadata again and again, so a test's route may be at work now.
  await page.unrouteAll({ behavior: "ignoreErrors" });
  await page.close();
  await server.stop();
  expect([faults, [...origins]]).toEqual([[], [server.origin]]);
});

export async function serve(flags = [], port = 0) {
  server = await startServer(flags, port);
}

export async function visit(path, options) {
  ({ page, faults, origins } = await openPage(browser, server.origin + path, options));
}

export const textOf = (selector) => expect.poll(() => page.locator(selector).innerText());
export const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click();
export const follow = (name) => page.getByRole("link", { name, exact: true }).click();
export const confirm = (name) => press(name, page.getByRole("dialog"));
export const picture = (name) =>
  process.env.SCREENSHOTS && page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` });

/** Gives the stream's next offset. */
export async function send(method, name, type, body, headers = {}) {
  const url = `${server.origin}/v1/stream/${encodeURIComponent(name)}`;
  const response = await fetch(url, { method, body, headers: { "content-type": type, ...headers } });
  expect(response.ok, await response.text()).toBe(true);
  return response.headers.get("stream-next-offset");
}
