// The programs in docs/examples.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";

import { expect, onTestFinished, test } from "vitest";

import { launchBrowser, openPage } from "./browser.js";
import { startServer, temporaryDirectory } from "./server.js";

const example = (name) => fileURLToPath(new URL(`../../docs/examples/${name}`, import.meta.url));

test("racing withdrawals never overdraw the account, whose history fills many pages", async () => {
  const server = await startServer(["--max-read", "16KiB"]);
  onTestFinished(() => server.stop());
  const output = execFileSync(process.execPath, [example("event-sourcing.mjs")], { env: { DS_URL: server.origin } });
  expect(String(output)).toBe(
    "the first load replayed 10001 events\n3 of 10 withdrawals went through, and 10 is left\n" +
      "the last load replayed 3 events\n",
  );
});

test("an answer goes on after a reload, and the model is asked once", async () => {
  const server = await startServer(["--auth-token", "root", "--proxy-allow", "http://127.0.0.1:*/model"]);
  const app = spawn(process.execPath, [example("chat/app.mjs")], {
    env: { DS_URL: server.origin, DS_AUTH_TOKEN: "root", PORT: "0" },
  });
  const [url] = String(await once(app.stdout, "data")).match(/http\S+/);
  let log = "";
  app.stdout.on("data", (text) => (log += text));
  const browser = await launchBrowser();
  onTestFinished(() => Promise.all([browser.close(), server.stop(), app.kill()]));

  const { page, faults } = await openPage(browser, url);
  await page.getByLabel("Question").fill("<b>why</b>?");
  await page.keyboard.press("Enter");
  await page.getByText("You asked").waitFor();
  await page.reload();
  const answer = `You asked: <b>why</b>? ${"Reload the page, and this goes on where it was. ".repeat(5)}The end 🏁`;
  await expect.poll(() => page.locator(".answer").innerText()).toBe(answer);
  expect([log, faults]).toEqual(["the model is asked\n", []]);
});

test("two pages of the editor end with the same text, though both type while the server is down", async () => {
  const data = temporaryDirectory();
  let server = await startServer(["--data-dir", data.path]);
  const files = createServer(({ url }, response) => {
    const isScript = url.endsWith(".js");
    response.setHeader("content-type", isScript ? "text/javascript" : "text/html");
    response.end(readFileSync(example(`editor${isScript ? url : "/index.html"}`)));
  }).listen(0, "127.0.0.1");
  const browser = await launchBrowser();
  onTestFinished(() => Promise.all([browser.close(), files.close(), server.stop().then(data.remove)]));

  const document = `${server.origin}/v1/stream/notes`;
  const open = () => openPage(browser, `http://127.0.0.1:${files.address().port}/#${document}`);
  const pages = [await open(), await open()];
  const [ann, bob] = pages.map(({ page }) => page.getByLabel("Text"));
  const allShow = async (text) => {
    const shown = async () => [await ann.inputValue(), await bob.inputValue(), await (await fetch(document)).text()];
    await expect.poll(shown).toEqual([text, text, text]);
  };
  await ann.fill("😀 middle\n");
  await allShow("😀 middle\n");
  await Promise.all([ann.press("Control+Home"), bob.press("Control+End")]);
  await Promise.all([ann.pressSequentially("<b>Ann</b> "), bob.pressSequentially("Bob 🌍")]);
  await allShow("<b>Ann</b> 😀 middle\nBob 🌍");

  await server.stop("SIGKILL");
  await Promise.all([
    ann.pressSequentially("offline "),
    bob.press("Backspace").then(() => bob.pressSequentially("too")),
  ]);
  server = await startServer(["--data-dir", data.path], server.port);
  await allShow("<b>Ann</b> offline 😀 middle\nBob too");
  await pages[0].page.getByText("Saved").waitFor();

  await fetch(document, { method: "DELETE" });
  await pages[1].page.getByText("The document was deleted").waitFor();
  expect([await bob.inputValue(), pages.flatMap(({ faults }) => faults)]).toEqual([await ann.inputValue(), []]);
});
