// A chat whose answers survive a reload. This is its backend, and a stand-in for the model. It needs Node.js 20.
//
//   export DS_AUTH_TOKEN=$(openssl rand -hex 32)
//   durable-streams --proxy-allow 'http://127.0.0.1:*/model' &
//   node app.mjs
//
// To ask a model of your own, set MODEL_URL, and allow that URL with --proxy-allow. It gets the question as the body of
// a POST, and the page shows its response as text.

import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";

const proxy = `${process.env.DS_URL ?? "http://localhost:4437"}/v1/proxy`;
let origin = "";

/**
 * Says why the proxy has not started an answer. A 502 carries the upstream's own error, whose body may be empty.
 * @param {Response} refusal @param {string} model
 */
async function explain(refusal, model) {
  const body = (await refusal.text()).trim();
  const upstreamStatus = refusal.headers.get("upstream-status");
  const cause = upstreamStatus
    ? `The model at ${model} failed with status ${upstreamStatus}`
    : `The proxy at ${proxy} answered ${refusal.status} when asked to call ${model}`;
  return body ? `${cause}: ${body}` : `${cause}.`;
}

/** @type {Record<string, (body: string, response: import("node:http").ServerResponse) => Promise<unknown>>} */
const routes = {
  "GET /": async (_, response) => response.end(await readFile(new URL("index.html", import.meta.url))),
  "GET /page.js": async (_, response) =>
    response.setHeader("content-type", "text/javascript").end(await readFile(new URL("page.js", import.meta.url))),

  // The secrets stay here. The page gets a signed URL for this one answer.
  "POST /ask": async (question, response) => {
    const model = process.env.MODEL_URL ?? `${origin}/model`;
    const upstream = { "upstream-url": model, "upstream-method": "POST" };
    const headers = { ...upstream, authorization: `Bearer ${process.env.DS_AUTH_TOKEN}` };
    const started = await fetch(proxy, { method: "POST", headers, body: question }).catch((error) => {
      throw new Error(`The proxy at ${proxy} cannot be reached: ${error.cause?.code ?? error.cause ?? error}`);
    });
    if (!started.ok) throw new Error(await explain(started, model));
    response.writeHead(201).end(started.headers.get("location"));
  },

  "POST /model": async (question, response) => {
    console.log("the model is asked");
    const answer = `You asked: ${question} ${"Reload the page, and this goes on where it was. ".repeat(5)}The end 🏁`;
    for (const word of answer.split(/(?= )/)) response.write(await setTimeout(80, word));
    response.end();
  },
};

const app = createServer(async (request, response) => {
  const route = routes[`${request.method} ${request.url}`];
  if (!route) return void response.writeHead(404).end();
  await route(await text(request), response).catch((error) => {
    console.error(error.message);
    response.writeHead(502, { "content-type": "text/plain; charset=utf-8" }).end(error.message);
  });
});
app.listen(Number(process.env.PORT ?? 8000), "127.0.0.1", () => {
  origin = `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (app.address()).port}`;
  console.log(`open ${origin}`);
});
