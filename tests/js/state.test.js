// The protocol authors' state library, which knows nothing of compaction, on a compacted stream.

import { stream } from "@durable-streams/client";
import { MaterializedState, createStateSchema, isChangeEvent } from "@durable-streams/state";
import { createStreamDB } from "@durable-streams/state/db";
import { expect, onTestFinished, test, vi } from "vitest";

import { PATIENCE, startServer, temporaryDirectory } from "./server.js";

const TYPES = ["user", "room"];
const contentType = "application/json";
const anything = { "~standard": { version: 1, vendor: "test", validate: (value) => ({ value }) } };
const schema = createStateSchema(
  Object.fromEntries(TYPES.map((type) => [type, { schema: anything, type, primaryKey: "id" }])),
);

/** Inserts, updates and deletes over 500 keys, with a reset after each of `resets`. */
function events(count, resets) {
  let seed = 1;
  const random = (below) => (seed = (seed * 48_271) % 2_147_483_647) % below;
  const [all, present] = [[], new Set()];
  for (let number = 0; number < count; number++) {
    // Half of the keys fall silent near the end, so that a reset there must remove them.
    const [type, key] = [TYPES[random(2)], String(random(number < 99_000 ? 250 : 125))];
    const operation = !present.has(type + key) ? "insert" : random(4) ? "update" : "delete";
    present[operation === "delete" ? "delete" : "add"](type + key);
    all.push({ type, key, ...(operation !== "delete" && { value: { id: key, number } }), headers: { operation } });
    if (resets.includes(number)) {
      all.push({ headers: { control: "reset" } });
      present.clear();
    }
  }
  return all;
}

function materialize(messages) {
  const state = new MaterializedState();
  for (const message of messages) {
    if (isChangeEvent(message)) state.apply(message);
    else state.clear();
  }
  return TYPES.map((type) => Object.fromEntries([...state.getType(type)].map(([key, { number }]) => [key, number])));
}

async function join(url) {
  const db = createStreamDB({ streamOptions: { url, contentType }, state: schema });
  onTestFinished(() => db.close());
  await db.preload();
  return () => TYPES.map((type) => Object.fromEntries(db.collections[type].toArray.map((row) => [row.id, row.number])));
}

async function send(method, url, messages, headers) {
  const body = JSON.stringify(messages);
  expect((await fetch(url, { method, body, headers: { "content-type": contentType, ...headers } })).ok).toBe(true);
}

const read = async (url) => (await stream({ url, live: false })).json();

/** Writes the messages to a plain stream and to a compacted one, and waits for the compaction. */
async function writeBoth(messages) {
  const data = temporaryDirectory();
  const server = await startServer(["--data-dir", data.path]);
  onTestFinished(() => server.stop().then(data.remove));
  const [full, compacted] = ["full", "compacted"].map((name) => `${server.origin}/v1/stream/${name}`);
  await send("PUT", full, []);
  await send("PUT", compacted, [], { "stream-compact-by": "/type, /key" });
  for (let start = 0; start < messages.length; start += 1000) {
    for (const url of [full, compacted]) await send("POST", url, messages.slice(start, start + 1000));
  }
  await vi.waitUntil(async () => (await read(compacted)).length < 1000, { timeout: PATIENCE, interval: 200 });
  return { full, compacted };
}

test("the state from the compacted form equals that of a full replay, with updates, deletes and resets", async () => {
  const { full, compacted } = await writeBoth(events(100_000, [30_000, 99_000]));
  const replayed = materialize(await read(full));
  expect(Object.keys(replayed[0]).length).toBeGreaterThan(50);
  expect(materialize(await read(compacted))).toEqual(replayed);
});

// The database throws at a reset on any live stream, so this has none.
test("a database that joins the compacted stream equals one that replays it, and stays live", async () => {
  const all = events(100_200, []);
  const { full, compacted } = await writeBoth(all.slice(0, 100_000));
  const [replayed, joined] = [await join(full), await join(compacted)];
  expect(replayed()).toEqual(materialize(all.slice(0, 100_000)));
  expect(joined()).toEqual(replayed());
  await send("POST", compacted, all.slice(100_000));
  await expect.poll(joined, { timeout: PATIENCE }).toEqual(materialize(all));
});
