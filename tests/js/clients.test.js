// The protocol authors' JavaScript client.

import { DurableStream, IdempotentProducer, stream } from "@durable-streams/client";
import { expect, onTestFinished, test, vi } from "vitest";

import { startServer, temporaryDirectory } from "./server.js";

const PATIENCE = { timeout: 60_000, interval: 5 };
const contentType = "application/json";

// As in docs/clients.md.
async function retryingFetch(url, init) {
  for (let attempt = 1; ; attempt++) {
    try {
      const response = await fetch(url, init);
      if ((response.status < 500 && response.status !== 429) || attempt === 50) return response;
      await response.body?.cancel();
    } catch (error) {
      if (init?.signal?.aborted || attempt === 50) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, Math.min(50 * attempt, 2000)));
  }
}

/** Collects messages, and the offset that a reader would save after each batch. */
async function follow(url, options) {
  const stop = new AbortController();
  const reader = { items: [], offset: options.offset, closed: false, stop: () => stop.abort() };
  const response = await stream({ url, signal: stop.signal, ...options });
  response.closed.catch(() => {});
  response.subscribeJson((batch) => {
    if (stop.signal.aborted) return;
    reader.items.push(...batch.items);
    reader.offset = batch.offset;
    reader.closed = batch.streamClosed;
  });
  onTestFinished(reader.stop);
  return reader;
}

test.for(["long-poll", "sse"])("it writes, catches up and tails by %s", PATIENCE, async (live) => {
  const server = await startServer(["--sse-lifetime", "2s"]);
  onTestFinished(() => server.stop());
  const url = `${server.origin}/v1/stream/chat/é`;
  const handle = await DurableStream.create({ url, contentType });
  await handle.append(JSON.stringify({ n: 1 }));
  expect(await (await stream({ url, live: false })).json()).toEqual([{ n: 1 }]);

  const reader = await follow(url, { offset: "-1", live });
  await vi.waitUntil(() => reader.items.length === 1, PATIENCE);
  await handle.append(JSON.stringify({ n: " two\n€" }));
  await vi.waitUntil(() => reader.items.length === 2, PATIENCE);
  await handle.close({ body: JSON.stringify({ n: 3 }) });
  await vi.waitUntil(() => reader.closed, PATIENCE);
  expect(reader.items).toEqual([{ n: 1 }, { n: " two\n€" }, { n: 3 }]);
});

test("across kill -9, a producer loses and doubles nothing, and a reader misses nothing", PATIENCE, async () => {
  const directory = temporaryDirectory();
  const flags = ["--data-dir", directory.path];
  let server = await startServer(flags);
  onTestFinished(async () => {
    await server.stop();
    directory.remove();
  });
  const url = `${server.origin}/v1/stream/orders`;
  const handle = await DurableStream.create({ url, contentType });
  const errors = [];
  const options = { fetch: retryingFetch, maxBatchBytes: 50, onError: (error) => errors.push(error) };
  const producer = new IdempotentProducer(handle, "orders-1", options);
  const [sent, received] = [[], []];
  let offset = "-1";

  for (let round = 0; round < 3; round++) {
    const reader = await follow(url, { offset, live: round % 2 ? "sse" : "long-poll" });
    for (let count = 0; count < 2000; count++) {
      producer.append(JSON.stringify(sent.length));
      sent.push(sent.length);
    }
    await vi.waitUntil(() => reader.items.length > 100, PATIENCE);
    await server.stop("SIGKILL");
    reader.stop();
    received.push(...reader.items);
    offset = reader.offset;
    server = await startServer(flags, server.port);
  }
  await producer.flush();

  expect(errors).toEqual([]);
  expect(received.length).toBeLessThan(sent.length);
  expect(await (await stream({ url, live: false })).json()).toEqual(sent);
  expect([...received, ...(await (await stream({ url, offset, live: false })).json())]).toEqual(sent);
});
