// The console, in Chromium: finding, changing and tailing streams.

import { execSync } from "node:child_process";

import { expect, test } from "vitest";

import { confirm, follow, page, picture, press, send, serve, server, textOf, visit } from "./console.js";
import { temporaryDirectory } from "./server.js";

test("an empty server shows commands that make the first stream", async () => {
  await serve();
  expect(server.log.join("\n")).toContain(`${server.origin}/console`);
  await visit("/");
  await textOf("#welcome").toContain("Make your first stream");
  await picture("empty");
  execSync(await page.locator("#first-steps").innerText(), { stdio: "ignore" });
  await page.getByRole("link", { name: "hello" }).click();
  await textOf("#tail").toBe('{"text": "Hello"}');
});

test("a stream is created, tailed, paused, forked, closed and deleted", async () => {
  await serve(["--stream-root", "/"]);
  await visit("/console");
  await press("New");
  await page.keyboard.type("chat/1\n");
  await page.getByLabel("Data to append").fill("{oops");
  await press("Append");
  await textOf("#problem").toContain("not valid JSON");
  await page.getByLabel("Data to append").fill('[{"id":12345678901234567890},{"a":[]}]');
  await page.getByLabel("Data to append").press("Control+Enter");
  await textOf("#tail").toBe('{"id": 12345678901234567890}\n{"a": []}');

  await press("Pause");
  await page.getByLabel("Data to append").fill('"while paused"');
  await press("Append");
  await textOf("#metadata").toContain("52 B");
  await textOf("#tail").not.toContain("while paused");
  await press("Copy curl");
  const command = await page.evaluate(() => navigator.clipboard.readText());
  expect(execSync(`${command} -s`, { encoding: "utf8" })).toContain('"while paused"]');
  await press("Resume");
  await textOf("#tail").toContain('{"a": []}\n"while paused"');
  await page.getByLabel("Show as").selectOption("hex");
  await textOf("#tail").toContain("00000000  7b 22 69 64");

  await press("Fork");
  await confirm("Fork");
  await textOf("#name").toBe("chat/1-fork");
  await textOf("#tail").toContain("while paused");
  await press("Close");
  await confirm("Close");
  await textOf("#status").toBe("Closed");
  await press("Delete");
  await page.keyboard.press("Enter");
  expect((await fetch(`${server.origin}/chat/1-fork`)).status).toBe(200);
  await press("Delete");
  await confirm("Delete");
  await textOf("#streams").not.toContain("fork");
  await page.goto(`${server.origin}/console#later`);
  await textOf("#status").toBe("There is no such stream");
  await fetch(`${server.origin}/later`, { method: "PUT", body: "\u001b[32mgreen\u001b[0m" });
  await textOf("#tail").toBe("green");
  expect((await fetch(`${server.origin}/chat/1-fork`)).status).toBe(404);
  await page.goto(`${server.origin}/console#harmless/../later`);
  await textOf("#status").toBe("No stream can have this name");
  expect(await page.locator("#delete").isDisabled()).toBe(true);
});

test("the tail goes on after the server has crashed", async () => {
  const data = temporaryDirectory();
  await serve(["--data-dir", data.path]);
  await send("PUT", "log", "text/plain", "before é");
  await visit("/console#log");
  await textOf("#status").toBe("Live");
  await server.stop("SIGKILL");
  await textOf("#status").toBe("Reconnecting…");
  await serve(["--data-dir", data.path], server.port);
  await textOf("#status").toBe("Live");
  for (const byte of Buffer.from(", after 🌍")) await send("POST", "log", "text/plain", Buffer.of(byte));
  await textOf("#tail").toBe("before é, after 🌍");
  await server.stop();
  data.remove();
});

test("a view says why the server fails, and a paused one notices changes and a deletion", async () => {
  await serve();
  await send("PUT", "s", "text/plain", "one");
  await visit("/console#s");
  await textOf("#status").toBe("Live");
  const json = { error: "STORAGE_DAMAGED", message: "a segment is damaged" };
  await page.route(/records=true/, (route) => route.fulfill({ status: 500, json }));
  const tail = await send("POST", "s", "text/plain", " two");
  await textOf("#status").toBe("Trying again: a segment is damaged");
  await page.unroute(/records=true/);
  await textOf("#status").toBe("Live");
  await textOf("#tail").toBe("one two");
  await press("Pause");
  await fetch(`${server.origin}/v1/stream/s?offset=${tail}_snapshot`, { method: "PUT", body: "state" });
  await textOf("#tabs").toContain("Snapshots (1)");
  await send("DELETE", "s", "text/plain");
  await textOf("#status").toBe("There is no such stream");
});

test("a token is asked for, checked, and kept out of sight", async () => {
  await serve(["--auth-token", "open-sesame"]);
  await send("PUT", "private", "text/plain", "the secret", { authorization: "Bearer open-sesame" });
  await visit("/console#private");
  await page.getByRole("dialog").getByLabel("Token").fill("wrong");
  await confirm("Use token");
  await textOf("#dialog-problem").toContain("not valid");
  await picture("token");
  await page.getByRole("dialog").getByLabel("Token").fill("open-sesame");
  await confirm("Use token");
  await textOf("#tail").toBe("the secret");
  await page.reload();
  await textOf("#tail").toBe("the secret");
  await textOf("#curl").toContain("$DS_TOKEN");
  expect((await page.content()) + page.url()).not.toContain("open-sesame");
});

test("names and contents that are HTML stay text", async () => {
  await serve();
  const html = `<img src=x onerror=alert(1)><b>'"$(echo hi)&amp;#?%</b><script>alert(2)</script>`;
  await send("PUT", html, "text/html", html);
  await send("PUT", "json", "application/json", JSON.stringify({ [html]: html }));
  await send("PUT", "document", "text/html", html, { version: JSON.stringify(html) });
  await visit("/console");
  for (const name of ["json", "document", html]) {
    // The slashes of the closing tags make folders.
    for (const { index } of name.matchAll(/\//g))
      await page.getByTitle(name.slice(0, index + 1), { exact: true }).click();
    await page.getByTitle(name, { exact: true }).click();
    await textOf("#name").toBe(name);
    await textOf("#tail").toContain(name === "json" ? JSON.stringify(html) : html);
    expect(await page.locator("main img, main script, main dd b, #tail b, nav img").count()).toBe(0);
  }
  await press("Pause");
  expect(execSync(`${await page.locator("#curl").innerText()} -s`, { encoding: "utf8" })).toBe(html);
  await press("Delete");
  await textOf("#dialog-title").toBe(`Delete ${html}?`);
});

test("many streams are searched and paged by keyboard, on a phone in the dark", async () => {
  await serve();
  for (let number = 100; number < 220; number++) await send("PUT", `s/${number}`, "image/png", Buffer.of(0x89, number));
  await visit("/console", { viewport: { width: 375, height: 553 }, colorScheme: "dark" });
  await page.getByLabel("Folders", { exact: true }).uncheck();
  await press("Next");
  await textOf("#streams li:first-child").toContain("s/150");
  await picture("phone-list");
  await page.keyboard.press("/");
  await page.keyboard.type("s/21");
  await expect.poll(() => page.locator("#streams a").count()).toBe(10);
  for (const key of ["ArrowDown", "ArrowDown", "Enter"]) await page.keyboard.press(key);
  await textOf("#tail").toContain("89 d3");
  await page.getByLabel("Data to append").fill("ff 00");
  await press("Append");
  await textOf("#tail").toContain("00000002  ff 00");
  await picture("phone-stream");
  const [form, footer] = [await page.locator("#append").boundingBox(), await page.locator("footer").boundingBox()];
  expect(form.y + form.height).toBeLessThanOrEqual(footer.y);
  expect(await page.locator("nav").isVisible()).toBe(false);
  const look = await page.evaluate(() => [document.body.scrollWidth, getComputedStyle(document.body).backgroundColor]);
  expect(look).toEqual([375, "rgb(16, 20, 24)"]);
});

test("of a large or fast stream only the end is shown, and the charts count the appends", async () => {
  await serve();
  const batch = (first) =>
    JSON.stringify(Array.from({ length: 50_000 }, (_, at) => ({ n: first + at, pad: "x".repeat(40) })));
  await send("PUT", "big", "application/json", batch(0));
  await visit("/console#big");
  await textOf("#tail .message:last-child").toContain("49999");
  await send("POST", "big", "application/json", batch(50_000));
  await textOf("#tail .message:last-child").toContain("99999");
  expect(await page.locator("#tail .message").count()).toBe(100);
  await send("POST", "big", "application/json", JSON.stringify("x".repeat(3_000_000)));
  await textOf("#tail").toContain("too large to show");
  const appendsPerSecond = async () => {
    await send("POST", "big", "application/json", "1");
    return Number(await page.locator("figure b").first().innerText());
  };
  await expect.poll(appendsPerSecond).toBeGreaterThan(0);
  await textOf("#tail .message:last-child").toBe("1");
});

test("a stream's past is looked up, and its snapshot and settings are changed", async () => {
  await serve();
  await send("PUT", "s", "application/json", '[{"k":"<b>old</b>"},{"k":12345678901234567890},{"k":3}]');
  await visit("/console#s");
  await textOf("#tail").toContain('{"k": 3}');
  await press("Look up");
  await page.getByLabel("From this time").fill("yesterday");
  await confirm("Show");
  await textOf("#dialog-problem").toContain("write an offset, or a time");
  await page.getByLabel("From this time").fill("2020-01-01 00:00:00+01:00");
  await page.getByLabel("At most").fill("2");
  await confirm("Show");
  await textOf("#tail").toMatch(/Z \d+_0+\s+{"k": "<b>old<\/b>"}\s+\S+Z \S+\s+{"k": 12345678901234567890}\s+The next/);
  await picture("past");
  await page.reload();
  await textOf("#status").toBe("Showing 2 from the past");
  await follow("Next page");
  await textOf("#tail").toMatch(/^\S+ \S+\s+{"k": 3}\s+The next offset is \S+$/);
  await press("Resume");
  await textOf("#tail").toContain('{"k": 3}');

  await follow("Snapshots");
  await press("Store snapshot");
  await page.getByLabel("Content", { exact: true }).fill('{"sum":"<i>3</i>"}');
  await confirm("Store");
  await textOf("#tail").toContain('{"sum": "<i>3</i>"}');
  await follow("Messages");
  await textOf("#tail").toContain('{"k": 3}');

  await press("Settings");
  await page.getByLabel("idle seconds").fill("3600");
  await page.getByLabel("JSON pointers").fill("/k");
  await picture("settings");
  await confirm("Save");
  await textOf("#metadata").toMatch(/Compacted by\s+\/k.*TTL\s+3600 s/is);
  await press("Settings");
  await page.getByLabel("idle seconds").fill("");
  await confirm("Save");
  await textOf("#metadata").not.toContain("3600 s");
  await press("Fork");
  await confirm("Fork");
  await textOf("#metadata").toMatch(/Snapshot.*Forked from\s+\/v1\/stream\/s/is);
});
