// The console, in Chromium: folders, forks, snapshots, subscriptions, the proxy and the bucket.

import { once } from "node:events";
import { createServer } from "node:http";

import { expect, onTestFinished, test } from "vitest";

import { confirm, follow, page, picture, press, send, serve, server, textOf, visit } from "./console.js";
import { temporaryDirectory } from "./server.js";

const JSON_TYPE = "application/json";
const listed = () => expect.poll(() => page.locator("#streams b").allInnerTexts());

async function listen(handler) {
  const listener = createServer(handler).listen(0, "127.0.0.1");
  await once(listener, "listening");
  onTestFinished(() => listener.close().closeAllConnections());
  return `http://127.0.0.1:${listener.address().port}`;
}

async function callSubscription(method, path, body) {
  const url = `${server.origin}/v1/stream/__ds/subscriptions/${path}`;
  const response = await fetch(url, { method, body: JSON.stringify(body), headers: { "content-type": JSON_TYPE } });
  expect(response.ok, await response.text()).toBe(true);
}

test("folders are browsed by keyboard, and a link opens its stream's folder", async () => {
  await serve();
  for (const name of ["a/b/1", "a/b/2", "a/c", "top"]) await send("PUT", name, "text/plain", name);
  await visit("/console");
  await listed().toEqual(["a/", "top"]);
  for (const key of ["ArrowDown", "Enter"]) await page.keyboard.press(key);
  await listed().toEqual(["b/", "c"]);
  await page.keyboard.press("Enter");
  await listed().toEqual(["1", "2"]);
  expect(page.url()).toMatch(/#\?prefix=a\/b\/$/);
  await page.keyboard.press("ArrowLeft");
  await listed().toEqual(["b/", "c"]);

  await page.goto(`${server.origin}/console#a/b/2`);
  await listed().toEqual(["1", "2"]);
  await follow("All");
  await listed().toEqual(["a/", "top"]);
  await page.getByLabel("Folders", { exact: true }).uncheck();
  await page.reload();
  await listed().toEqual(["a/b/1", "a/b/2", "a/c", "top"]);
  await textOf("#tail").toBe("a/b/2");
});

test("forks and snapshots lead to their places in the stream", async () => {
  await serve();
  const first = await send("PUT", "chat", JSON_TYPE, '"one"');
  const second = await send("POST", "chat", JSON_TYPE, '"two"');
  for (const [offset, body] of Object.entries({ [first]: "after one", [second]: "after two" })) {
    await fetch(`${server.origin}/v1/stream/chat?offset=${offset}_snapshot`, { method: "PUT", body });
  }
  await visit("/console#chat");
  await follow("Snapshots (2)");
  await textOf("#tail").toContain("after two");
  await follow(first);
  await textOf("#tail").toContain("after one");
  await picture("snapshots");
  await page.getByRole("link", { name: "Read on from there" }).last().click();
  await textOf("#tail [aria-current]").toBe('"two"');

  await press("Fork");
  await page.getByRole("dialog").getByLabel("Name").fill("tries/again");
  await confirm("Fork");
  await textOf("#streams").toContain("fork of chat");
  await send("POST", "tries/again", JSON_TYPE, '"three"');
  await textOf("#tail").toBe('"one"\n"three"');
  await textOf("#tail .inherited").toBe('"one"');
  await follow("/v1/stream/chat");
  await textOf("#tail [aria-current]").toBe('"two"');
  await follow("Forks");
  await textOf("#status").toBe("1 fork");
  await picture("forks");
  await follow("tries/again");
  await textOf("#tail [aria-current]").toBe('"three"');
});

test("subscriptions show their lag and their errors, on a phone too", async () => {
  await serve(["--webhook-allow-localhost"]);
  const url = await listen((_, response) => response.writeHead(503).end());
  await send("PUT", "wakes", JSON_TYPE);
  await send("PUT", "orders/1", JSON_TYPE, '"old"');
  const id = "<b>mail?";
  await callSubscription("PUT", encodeURIComponent(id), { type: "webhook", pattern: "orders/*", webhook: { url } });
  await callSubscription("PUT", "billing", { type: "pull-wake", pattern: "orders/*", wake_stream: "wakes" });
  await send("POST", "orders/1", JSON_TYPE, '"new"');
  await callSubscription("POST", "billing/claim", { worker: "<i>w1" });
  await visit("/console");
  await follow("Subscriptions");
  await textOf("tbody tr:first-child").toMatch(/<b>mail\?.*6 B\s+in 1 of 1 stream.*Failing.*503/s);
  await textOf("tbody tr:last-child").toMatch(/billing.*wakes.*6 B.*Held by <i>w1/s);
  await picture("subscriptions");
  await page.setViewportSize({ width: 375, height: 667 });
  await picture("phone-subscriptions");
  expect(await page.locator("main").evaluate((main) => main.scrollWidth)).toBe(375);
  await follow(id);
  await textOf("#server-title").toBe(`Subscription ${id}`);
  await textOf("tbody").toMatch(/orders\/1\s+6 B/);
  await picture("phone-subscription");
  await follow("orders/1");
  await textOf("#tail [aria-current]").toBe('"new"');
  await page.goto(`${server.origin}/console#__ds/subscriptions?id=gone`);
  await textOf("#server-content .problem").toContain("subscription");

  const damaged = { id: "broken", status: "failed", last_error: "it cannot be loaded" };
  await page.route(/subscriptions\?/, (route) => route.fulfill({ json: { subscriptions: [damaged], next: null } }));
  await follow("Subscriptions");
  await textOf("tbody").toMatch(/^\s*broken\s+Damaged\s+it cannot be loaded\s*$/);
});

test("a proxied response is listed while it runs, and its text is shown", async () => {
  await serve(["--auth-token", "root", "--proxy-allow", "http://127.0.0.1:*/**"]);
  let answer;
  const upstream = await listen((_, response) => (answer = response.writeHead(200)).write("Hello"));
  const headers = { "upstream-url": `${upstream}/chat`, "upstream-method": "GET" };
  const created = await fetch(`${server.origin}/v1/proxy?secret=root`, { method: "POST", headers });
  const id = new URL(created.headers.get("location")).pathname.split("/").at(-1);
  await visit("/console#__ds/proxied");
  await page.getByRole("dialog").getByLabel("Token").fill("root");
  await confirm("Use token");
  await textOf("tbody").toMatch(new RegExp(`${id}\\s+${upstream}\\s.*5 B`));
  await picture("proxied");
  await follow(id);
  await textOf("#server-content").toMatch(/running.*200.*5 B\s+Hello$/s);
  answer.end(", <b>you</b>");
  await textOf("#server-content").toMatch(/complete.*Hello, <b>you<\/b>$/s);
  await follow("Proxy");
  await textOf("#server-content").toContain("no response now");
});

test.for([true, false])("the bucket's lag is shown if there is a bucket: %s", async (hasBucket) => {
  const folder = temporaryDirectory();
  onTestFinished(folder.remove);
  const bucket = ["--object-store", `file://${folder.path}/bucket`, "--upload-interval", "1m"];
  await serve(["--data-dir", `${folder.path}/data`, ...(hasBucket ? bucket : [])]);
  await send("PUT", "s", "text/plain");
  await visit("/console#__ds/proxied");
  await textOf("#server-content").toContain("The proxy is off");
  await textOf("figure:has-text('Readers') b").toBe("0");
  const lag = page.locator("figure", { hasText: "Bucket lag" });
  expect(await lag.isVisible()).toBe(hasBucket);
  // Any one append may just have been uploaded.
  const lagAfterAppend = async () => {
    await send("POST", "s", "text/plain", "not uploaded yet");
    return Number(await lag.locator("b").innerText());
  };
  if (hasBucket) await expect.poll(lagAfterAppend).toBeGreaterThan(0);
});
