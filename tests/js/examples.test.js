// The programs in docs/examples, and the JavaScript in the manual.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text as readText } from "node:stream/consumers";
import { fileURLToPath } from "node:url";

import { afterAll, afterEach, beforeAll, expect, onTestFinished, test } from "vitest";

import { launchBrowser, openPage } from "./browser.js";
import { startServer, temporaryDirectory } from "./server.js";

const example = (name) => fileURLToPath(new URL(`../../docs/examples/${name}`, import.meta.url));

let browser;
beforeAll(async () => void (browser = await launchBrowser()));
afterEach(() => Promise.all(browser.contexts().map((context) => context.close())));
afterAll(() => browser.close());

/** The code under a heading of the manual, pointed at this server. */
function documented(heading, server, name = "clients.md") {
  const page = readFileSync(new URL(`../../docs/${name}`, import.meta.url), "utf8");
  const [, code] = page.slice(page.indexOf(`# ${heading}\n`)).match(/```js\n(.*?)```/s);
  return code.replaceAll("http://localhost:4437", server.origin);
}

/** Runs Node.js until the test ends, in this folder so that it finds the packages. */
function startNode(args, env) {
  const child = spawn(process.execPath, args, { env, cwd: fileURLToPath(new URL(".", import.meta.url)) });
  const program = { output: "", errors: "", ended: once(child, "close"), stop: () => child.kill() };
  child.stdout.on("data", (text) => (program.output += text));
  child.stderr.on("data", (text) => (program.errors += text));
  onTestFinished(program.stop);
  return program;
}

const startModule = (code) => startNode(["--input-type=module", "--eval", code]);

async function printedUrl(program) {
  await expect.poll(() => program.output + program.errors).toMatch(/http:\S+\n/);
  return program.output.match(/http:\S+/)[0];
}

async function startChat(server, env = {}) {
  const app = startNode([example("chat/app.mjs")], { DS_URL: server.origin, DS_AUTH_TOKEN: "root", PORT: "0", ...env });
  return Object.assign(app, { url: await printedUrl(app) });
}

async function ask(page, question) {
  await page.getByLabel("Question").fill(question);
  await page.keyboard.press("Enter");
}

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
  onTestFinished(() => server.stop());
  const app = await startChat(server);

  const { page, faults } = await openPage(browser, app.url);
  await ask(page, "<b>why</b>?");
  await page.getByText("You asked").waitFor();
  await page.reload();
  const answer = `You asked: <b>why</b>? ${"Reload the page, and this goes on where it was. ".repeat(5)}The end 🏁`;
  await expect.poll(() => page.locator(".answer").innerText()).toBe(answer);
  expect([app.output, faults]).toEqual([`open ${app.url}\nthe model is asked\n`, []]);
});

test("the chat shows why an answer fails", async () => {
  let respond;
  const model = createServer((_, response) => respond(response)).listen(0, "127.0.0.1");
  await once(model, "listening");
  const MODEL_URL = `http://127.0.0.1:${model.address().port}/model`;
  const server = await startServer(["--auth-token", "root", "--proxy-allow", MODEL_URL]);
  onTestFinished(() => Promise.all([server.stop(), model.close()]));
  const [app, notAllowed] = await Promise.all([startChat(server, { MODEL_URL }), startChat(server)]);
  const { page, faults } = await openPage(browser, notAllowed.url);
  const shows = (cause) => expect.poll(() => page.locator(".error").last().innerText()).toMatch(cause);
  const failsWith = (cause) => ask(page, "why?").then(() => shows(cause));
  await failsWith(/answered 403 when asked to call .*matches no --proxy-allow pattern/);

  await page.goto(app.url);
  respond = (response) => response.writeHead(404).end();
  await failsWith(`The model at ${MODEL_URL} failed with status 404.`);
  await expect.poll(() => app.errors).toContain("failed with status 404");
  respond = (response) => response.writeHead(401).end("<b>wrong key</b>");
  await failsWith("failed with status 401: <b>wrong key</b>");
  respond = (response) => response.destroy();
  await failsWith("the upstream did not answer");
  respond = (response) => response.write("Half", () => response.destroy());
  await failsWith("The model's answer is incomplete: failed.");
  respond = (response) => response.end();
  await failsWith("The model's answer is empty.");

  const { url } = JSON.parse(await page.evaluate("sessionStorage.turns")).at(-1);
  await fetch(url.split("?")[0], { method: "DELETE", headers: { authorization: "Bearer root" } });
  await page.reload();
  await shows("The answer cannot be read: status 404");

  await server.stop();
  await failsWith(`The proxy at ${server.origin}/v1/proxy cannot be reached`);
  app.stop();
  await app.ended;
  await failsWith("app.mjs, cannot be reached");
  expect(faults).toEqual([]);
});

test("two pages of the editor end with the same text, though both type while the server is down", async () => {
  const data = temporaryDirectory();
  let server = await startServer(["--data-dir", data.path]);
  const files = createServer(({ url }, response) => {
    const isScript = url.endsWith(".js");
    response.setHeader("content-type", isScript ? "text/javascript" : "text/html");
    response.end(readFileSync(example(`editor${isScript ? url : "/index.html"}`)));
  }).listen(0, "127.0.0.1");
  onTestFinished(() => Promise.all([files.close(), server.stop().then(data.remove)]));
  await once(files, "listening");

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

test("the manual's browser code shows each message, and stops when the stream closes", async () => {
  const server = await startServer([]);
  onTestFinished(() => server.stop());
  const [url, headers] = [`${server.origin}/v1/stream/chat`, { "content-type": "application/json" }];
  await fetch(url, { method: "PUT", headers, body: "[1,2]" });

  const { page, faults } = await openPage(browser, `${server.origin}/healthz`);
  await page.evaluate(`window.shown = []; const show = (message) => shown.push(message);
    ${documented("Browser", server)}; window.source = events`);
  await expect.poll(() => page.evaluate("shown")).toEqual([1, 2]);
  await fetch(url, { method: "POST", headers: { ...headers, "stream-closed": "true" }, body: "3" });
  await expect.poll(() => page.evaluate("source.readyState === EventSource.CLOSED")).toBe(true);
  expect([await page.evaluate("shown"), faults]).toEqual([[1, 2, 3], []]);
});

test("the manual's JavaScript client reads what it and the producer write", async () => {
  const server = await startServer([]);
  onTestFinished(() => server.stop());
  const url = `${server.origin}/v1/stream/chat`;
  const reader = startModule(`const show = (message) => console.log(JSON.stringify(message));
    ${documented("JavaScript", server)}`);
  await expect.poll(() => reader.output + reader.errors).toBe('{"text":"hello"}\n');

  const producer = startModule(`import { DurableStream } from "@durable-streams/client";
    const handle = await DurableStream.connect({ url: "${url}" });
    ${documented("Exactly once across a restart", server)}`);
  expect([await producer.ended, producer.errors]).toEqual([[0, null], ""]);
  await fetch(url, { method: "POST", headers: { "stream-closed": "true" } });
  expect([await reader.ended, reader.output]).toEqual([[0, null], '{"text":"hello"}\n{"order":1}\n']);
});

test("the manual's Yjs server keeps its documents here", async () => {
  const server = await startServer([]);
  onTestFinished(() => server.stop());
  const origin = await printedUrl(startModule(documented("Yjs", server).replace("4438", "0")));
  expect((await fetch(`${origin}/v1/yjs/notes/docs/a`, { method: "PUT" })).status).toBe(201);
  expect((await fetch(`${server.origin}/v1/stream/yjs/notes/docs/a/.updates`)).status).toBe(200);
});

test("the manual's check of a signature accepts a real webhook call, and no altered one", async () => {
  const server = await startServer(["--webhook-allow-localhost"]);
  const receiver = createServer().listen(0, "127.0.0.1");
  onTestFinished(() => Promise.all([server.stop(), receiver.close()]));
  await once(receiver, "listening");
  const called = once(receiver, "request");
  const headers = { "content-type": "application/json" };
  const put = (name, body) =>
    fetch(`${server.origin}/v1/stream/${name}`, { method: "PUT", headers, body: JSON.stringify(body) });
  const webhook = { url: `http://127.0.0.1:${receiver.address().port}/` };
  await put("__ds/subscriptions/billing", { type: "webhook", pattern: "orders/*", webhook });
  await put("orders/café", 1);
  const [request, response] = await called;
  const call = [request.headers["webhook-signature"], await readText(request)];
  response.end('{"done":true}');

  const check = startModule(`${documented("Verifying a webhook", server, "subscriptions.md")}
    const [header, body] = ${JSON.stringify(call)};
    console.log([body, body + " "].map((sent) => isGenuine(header, Buffer.from(sent))).join());`);
  await check.ended;
  expect(check.output + check.errors).toBe("true,false\n");
});
