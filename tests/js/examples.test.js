// The programs in docs/examples.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";

import { expect, onTestFinished, test } from "vitest";

import { launchBrowser, openPage } from "./browser.js";
import { startServer } from "./server.js";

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
