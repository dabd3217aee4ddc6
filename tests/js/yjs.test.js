// The protocol authors' Yjs server and provider, with their documents stored here.

import { YjsProvider } from "@durable-streams/y-durable-streams";
import { YjsServer } from "@durable-streams/y-durable-streams/server";
import { expect, onTestFinished, test, vi } from "vitest";
import * as Y from "yjs";

import { PATIENCE, startServer, temporaryDirectory } from "./server.js";

test("a document that is compacted again and again while two clients edit loses nothing", async () => {
  const directory = temporaryDirectory();
  const store = await startServer(["--data-dir", directory.path]);
  const yjs = new YjsServer({ port: 0, dsServerUrl: store.origin, compactionThreshold: 400 });
  const baseUrl = `${await yjs.start()}/v1/yjs/notes`;
  const providers = [];
  onTestFinished(async () => {
    await Promise.all(providers.map((provider) => provider.disconnect()));
    await store.stop();
    await yjs.stop();
    directory.remove();
  });
  const until = (check) => vi.waitFor(check, { timeout: PATIENCE, interval: 5 });
  const join = async (liveMode) => {
    const doc = new Y.Doc();
    const provider = new YjsProvider({ doc, baseUrl, docId: "shared", liveMode });
    providers.push(provider);
    await until(() => expect(provider.synced).toBe(true));
    return doc.getText("body");
  };

  const editors = [await join("sse"), await join("long-poll")];
  const words = [];
  for (let round = 0; round < 60; round++) {
    editors.forEach((text, editor) => {
      words.push(`<${editor}:${round}>`);
      text.insert(editor === 0 ? 0 : text.length, words.at(-1));
    });
    await until(() => editors.forEach((text) => expect(text.length).toBe(words.join("").length)));
    // A client that joins now starts from the latest snapshot, and then edits too.
    if (round % 20 === 19) editors.push(await join("sse"));
  }

  const snapshots = await (await fetch(`${store.origin}/v1/stream/yjs/notes/docs/shared/.index`)).json();
  expect(snapshots.length).toBeGreaterThan(2);
  const latecomer = await join("long-poll");
  await until(() => expect(latecomer.toString()).toBe(editors[0].toString()));
  expect(latecomer.toString().match(/<.*?>/g).toSorted()).toEqual(words.toSorted());
});
