// The console, in Chromium: moving through a stream, filtering it, and downloading it.

import { readFileSync } from "node:fs";

import { expect, test } from "vitest";

import { confirm, follow, page, picture, press, send, serve, server, textOf, visit } from "./console.js";

const JSON_TYPE = "application/json";
const count = (length, first = 0) => Array.from({ length }, (_, at) => first + at);
const rows = () => page.locator("#tail .message").allTextContents();
const records = async (name) => (await fetch(`${server.origin}/v1/stream/${name}?records=true`)).json();

async function download() {
  await press("Download");
  const [saved] = await Promise.all([page.waitForEvent("download"), confirm("Download")]);
  return [saved.suggestedFilename(), readFileSync(await saved.path(), "utf8")];
}

/** Scrolls until a row is loaded, and gives each set of rows that the page has held on the way. */
function scrollUntil(text, top) {
  const scroll = async ([wanted, to]) => {
    for (const held = []; ; await new Promise(requestAnimationFrame)) {
      held.push([...document.querySelectorAll("#tail .message")].map((row) => row.textContent));
      if (held.at(-1).includes(wanted)) return held;
      document.querySelector("#scroller").scrollTop = to;
    }
  };
  return page.evaluate(scroll, [text, top]);
}

test.for([
  ["messages", JSON_TYPE, (number) => `"${number}"`, (texts) => [`[${texts}]`]],
  // The appends end in the middle of lines and of characters.
  ["lines", "text/plain", (number) => `${number} ${"é".repeat(30)}`, (texts) => cut(`${texts.join("\n")}\n`, 9001)],
])("scrolling passes all %s in both directions, and holds few of them", async ([, type, textFor, appendsOf]) => {
  await serve();
  const texts = count(1200).map(textFor);
  await send("PUT", "s", type);
  for (const body of appendsOf(texts)) await send("POST", "s", type, body);
  await visit("/console#s");
  await textOf("#status").toBe("Live");
  const upwards = await scrollUntil(texts[0], 0);
  await textOf("#status").toBe("In the past");
  const downwards = await scrollUntil(texts.at(-1), 1e9);
  for (const held of [...upwards, ...downwards]) {
    const first = texts.indexOf(held[0]);
    expect(held).toEqual(texts.slice(first, first + held.length));
    expect(held.length).toBeLessThanOrEqual(500);
  }
  // The last rows are loaded before they come into sight, and following starts only when they do.
  await page.locator("#tail .message:last-child").scrollIntoViewIfNeeded();
  await textOf("#status").toBe("Live");
});

function cut(text, length) {
  const bytes = Buffer.from(text);
  return count(Math.ceil(bytes.length / length)).map((at) => bytes.subarray(at * length, (at + 1) * length));
}

test("neither earlier messages nor new ones move what is being read", async () => {
  await serve();
  await send("PUT", "s", JSON_TYPE, JSON.stringify(count(300)));
  await visit("/console#s");
  await textOf("#status").toBe("Live");
  const top = await page.evaluate(() => {
    document.querySelector("#scroller").scrollTop = 0;
    return document.querySelector("#tail .message").getBoundingClientRect().top;
  });
  await textOf("#tail .message:first-child").toBe("100");
  await send("POST", "s", JSON_TYPE, "300");
  await textOf("#tail .message:last-child").toBe("300");
  const box = await page.locator("#tail .message", { hasText: /^200$/ }).boundingBox();
  expect(Math.abs(box.y - top)).toBeLessThan(2);
});

test("a view that becomes shorter goes on following", async () => {
  await serve();
  await send("PUT", "s", JSON_TYPE, JSON.stringify(count(100)));
  await visit("/console#s");
  await textOf("#status").toBe("Live");
  await page.setViewportSize({ width: 1280, height: 640 });
  await send("POST", "s", JSON_TYPE, "100");
  await textOf("#tail .message:last-child").toBe("100");
  const below = (scroller) => scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight;
  await expect.poll(() => page.locator("#scroller").evaluate(below)).toBeLessThan(2);
});

test("a log that gains many lines at once is followed from its end", async () => {
  await serve();
  await send("PUT", "log", "text/plain", "first\n");
  await visit("/console#log");
  await textOf("#status").toBe("Live");
  await send("POST", "log", "text/plain", `${count(3000).join("\n")}\n`);
  await expect.poll(rows).toEqual(count(100, 2900).map(String));
  await textOf("#status").toBe("Live");
});

test("the keyboard goes to a time, an offset and either end, and each place has a link", async () => {
  await serve();
  await send("PUT", "s", JSON_TYPE, JSON.stringify(count(1000)));
  const [{ time: firstTime }] = await records("s");
  await expect.poll(() => Date.now()).toBeGreaterThan(Date.parse(firstTime));
  await send("POST", "s", JSON_TYPE, JSON.stringify(count(1000, 1000)));
  const all = await records("s");
  await visit("/console#s", { timezoneId: "Asia/Kolkata" });
  await textOf("#status").toBe("Live");
  const goTo = async (point) => {
    for (const key of ["Escape", "g"]) await page.keyboard.press(key);
    await page.keyboard.insertText(point);
    await page.keyboard.press("Enter");
  };
  const chosen = "#tail [aria-current]";

  const local = new Date(Date.parse(all[1000].time) + 5.5 * 3_600_000).toISOString().slice(0, -1).replace("T", " ");
  await goTo(local);
  await textOf(chosen).toBe("1000");
  expect(page.url()).toContain(`#s?at=${all[1000].time}`);
  const stamp = await page
    .locator(`${chosen} a`)
    .evaluate((link) => [link.title, ...["::before", "::after"].map((part) => getComputedStyle(link, part).content)]);
  expect(stamp).toEqual([`${all[1000].time}\n${all[1000].offset}`, `"${local}"`, `"…_3890"`]);

  await goTo(all[400].offset);
  await textOf(chosen).toBe("400");
  await page.locator(`${chosen} a`).focus();
  for (const key of ["j", "j", "k", "Enter"]) await page.keyboard.press(key);
  await textOf(chosen).toBe("401");
  await page.reload();
  await textOf(chosen).toBe("401");
  await textOf("#curl").toContain(`offset=${all[401].offset}`);
  await page.goBack();
  await textOf(chosen).toBe("400");

  await page.keyboard.press("Home");
  await textOf("#tail .message:first-child").toBe("0");
  await page.keyboard.press("End");
  await textOf("#tail .message:last-child").toBe("1999");
  await goTo("2h ago");
  await textOf(chosen).toBe("0");
  await goTo("2030-02-31");
  await textOf("#problem").toContain("write an offset, or a time");
  await goTo(all[400].offset.replace(/\d{5}$/, "99999"));
  await textOf("#problem").toContain("Cannot go there");
  await textOf("#status").toBe("Live");

  await send("PATCH", "s", JSON_TYPE, undefined, { "stream-trim-before": all[1000].offset });
  await goTo(all[5].offset);
  await textOf("#edge-note").toBe("Earlier data has been dropped.");
  await textOf("#tail .message:first-child").toBe("1000");
  await page.keyboard.press("?");
  await textOf("#help").toContain("Go to a time or an offset");
});

test("a time of day is the last one that has passed", async () => {
  await serve();
  await send("PUT", "s", JSON_TYPE, "1");
  await visit("/console#s", { timezoneId: "UTC" });
  await page.clock.setFixedTime("2030-01-31T00:10:00Z");
  for (const [typed, time] of Object.entries({ "23:50": "2030-01-30T23:50", "0:05": "2030-01-31T00:05" })) {
    await page.getByLabel("Go to a time").fill(typed);
    await page.keyboard.press("Enter");
    await expect.poll(() => page.url()).toContain(`at=${time}:00.000Z`);
  }
});

test("the start of a stream is found although it has moved, and a compacted one shows its keys", async () => {
  await serve();
  const messages = JSON.stringify(count(1200).map((n) => ({ key: n % 600, n })));
  await send("PUT", "s", JSON_TYPE, messages, { "stream-compact-by": "/key" });
  await visit("/console#s");
  await textOf("#status").toBe("Live");
  // The page then has metadata from before the trim, as it always has when retention is fast.
  await page.route(/fork_source/, (route) => route.abort());
  await press("Pause");
  await send("PATCH", "s", JSON_TYPE, undefined, { "stream-trim-before": "now" });
  await send("POST", "s", JSON_TYPE, '"kept"');
  await press("Start");
  await textOf("#tail").toBe('"kept"');
  await textOf("#status").toBe("Live");
  await page.unroute(/fork_source/);
  await textOf("#edge-note").toContain("dropped. The tab Compacted has");
  await follow("Compacted");
  await textOf("#status").toBe("Showing 500 from the compacted form");
  await textOf("#tail > div:first-child > div").toBe('{"key": 0, "n": 600}');
  await follow("Next page");
  await textOf("#tail > div:first-child > div").toBe('{"key": 500, "n": 1100}');
});

test("JSON's escapes are shown and found as the characters that they stand for", async () => {
  await serve();
  const python = String.raw`"CAF\u00c9 \ud83c\udf0d"`;
  const go = String.raw`"\u003cb\u003e a\/b \"c\""`;
  const invisible = String.raw`"\u202e \u0022 \\u00e9 \ud83c"`;
  await send("PUT", "s", JSON_TYPE, `[${[python, go, invisible]}]`);
  await visit("/console#s");
  const shown = ['"CAFÉ 🌍"', String.raw`"<b> a\/b \"c\""`, invisible];
  await expect.poll(rows).toEqual(shown);
  for (const [at, text] of ["café 🌍", '<b> a/b "c"'].entries()) {
    await page.getByLabel("Filter").fill(text);
    await expect.poll(rows).toEqual([shown[at]]);
  }
});

test("a filter searches the whole stream and what arrives, and a download holds all of it or the matches", async () => {
  await serve(["--max-read", "256KiB"]);
  const messages = count(20_000).map((n) => `{"n":${n},"level":"${n % 7000 === 5 ? "Error" : "info"}"}`);
  await send("PUT", "app/log", JSON_TYPE, `[${messages}]`);
  await visit("/console#app/log");
  await textOf("#status").toBe("Live");
  expect(await download()).toEqual(["app-log.json", `[${messages}]`]);

  await page.getByLabel("Filter").fill('"level": "error');
  const errors = [5, 7005, 14_005].map((n) => `{"n": ${n}, "level": "Error"}`);
  await expect.poll(rows).toEqual(errors);
  expect((await page.locator("#tail .message:first-child mark").allTextContents()).join("")).toBe('"level": "Error');
  await send("POST", "app/log", JSON_TYPE, '[{"level":"info"},{"level":"error","id":12345678901234567890}]');
  await expect.poll(rows).toEqual([...errors, '{"level": "error", "id": 12345678901234567890}']);
  await picture("filter");
  const found = [messages[5], messages[7005], messages[14_005], '{"level":"error","id":12345678901234567890}'];
  expect((await download())[1]).toBe(`[${found}]`);

  await page.reload();
  await page.locator("#tail .message", { hasText: "7005" }).getByRole("link").click();
  await textOf("#tail [aria-current] + .message").toContain("7006");
  await page.getByLabel("Filter").fill("(.*");
  await textOf("#edge-note").toBe("No match.");
});

test("a large download goes straight to a file, and a browser that cannot do that names its limit", async () => {
  await serve();
  const megabytes = count(17).map((number) => Buffer.alloc(1 << 20, number));
  await send("PUT", "large", "application/octet-stream", Buffer.concat(megabytes));
  await visit("/console#large");
  await textOf("#status").toBe("Live");
  // Nobody can answer the system's dialog here, so the file is one of the browser's private ones.
  await page.evaluate(async () => {
    const folder = await navigator.storage.getDirectory();
    window.showSaveFilePicker = async ({ suggestedName }) =>
      (window.picked = await folder.getFileHandle(suggestedName, { create: true }));
  });
  await press("Download");
  await confirm("Download");
  await page.getByRole("dialog").waitFor({ state: "hidden" });
  const saved = await page.evaluate(async () => {
    const bytes = new Uint8Array(await (await window.picked.getFile()).arrayBuffer());
    return [bytes.length, bytes.every((byte, at) => byte === at >> 20)];
  });
  expect(saved).toEqual([17 << 20, true]);

  await page.evaluate(() => (window.showSaveFilePicker = undefined));
  await page.route(/fork_source/, async (route) => {
    const response = await route.fetch();
    const tail = response.headers()["stream-next-offset"].replace(/\d{10}$/, "9000000000");
    await route.fulfill({ response, headers: { ...response.headers(), "stream-next-offset": tail } });
  });
  await press("Download");
  await confirm("Download");
  await textOf("#dialog-problem").toContain("at most 512.0 MiB");
});

test("a terminal's colours are shown, its other escapes are dropped, and its lines are filtered", async () => {
  await serve();
  const lines = [
    "\x1b]0;a title\x07\x1b[2K\x1b[?25l\x1b(Bplain \x1b[1;31mred <b>",
    "still\x1b[0m \x1b[38;5;21;48;2;1;2;3mboth\x1b[m",
    "\x1b[58;5;1m\x1b]8;;javascript:alert(1)\x1b\\link\x1b]8;;\x1b\\\r",
    "split \x1b[3",
  ];
  await send("PUT", "build", "text/plain", lines.join("\n"));
  await visit("/console#build");
  await expect.poll(rows).toEqual(["plain red <b>", "still both", "link", "split "]);
  await send("POST", "build", "text/plain", "2mgreen");
  await textOf("#tail .message:last-child").toBe("split green");
  const spans = await page
    .locator("#tail span")
    .evaluateAll((all) => all.map((span) => [span.textContent, getComputedStyle(span).fontWeight, span.style.cssText]));
  expect(spans).toEqual([
    ["red <b>", "700", "--ink: #cd3131;"],
    ["still", "700", "--ink: #cd3131;"],
    ["both", "400", "background-color: rgb(1, 2, 3); color: rgb(0, 0, 255);"],
    ["green", "400", "--ink: #0dbc79;"],
  ]);
  expect(await download()).toEqual(["build.txt", `${lines.join("\n")}2mgreen`]);
  await page.getByLabel("Filter").fill("N RED");
  await expect.poll(rows).toEqual(["plain red <b>"]);
  expect((await download())[1]).toBe("plain red <b>\n");

  await send("PUT", "old", "text/csv; charset=windows-1252", Buffer.from("caf\xe9;\x80\r\n", "latin1"));
  await send("PUT", "lines", "application/x-ndjson", '{"é":1}\n{"é":2}\n');
  await page.getByTitle("old", { exact: true }).click();
  await expect.poll(rows).toEqual(["café;€"]);
  await page.getByTitle("lines", { exact: true }).click();
  await expect.poll(rows).toEqual(['{"é":1}', '{"é":2}']);
});

test("a document's history leads to each of its versions", async () => {
  await serve();
  await send("PUT", "notes", "text/plain", "tea", { version: '"a"' });
  await send("PUT", "notes", "text/plain", " <i>milk</i>", {
    version: '"b"',
    "content-range": "text [-0:-0]",
    peer: "ann",
  });
  await visit("/console#notes");
  await textOf("#tail").toBe("tea <i>milk</i>");
  await follow("History");
  await expect
    .poll(rows)
    .toEqual(['"a" PUTwhole ← tea', expect.stringMatching(/^"b" PUT by anntext .* ← +<i>milk<\/i>$/)]);
  await send("PUT", "notes", "text/plain", "water", { version: '"c"' });
  await textOf("#tail .message:last-child").toContain('"c"');
  await picture("history");
  await page.getByLabel("Go to a time").fill("1d ago");
  await page.keyboard.press("Enter");
  await textOf("#tail [aria-current]").toContain('"a"');
  await follow('"a"');
  await textOf("#tail").toBe("tea");
  await page.reload();
  await textOf("#status").toBe('At version "a"');
  expect(await download()).toEqual(["notes.txt", "tea"]);
});
