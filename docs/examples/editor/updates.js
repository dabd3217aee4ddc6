// Reading the updates of a Braid subscription. The npm package braid-http does the same, and more.

/** @typedef {{fields: Map<string, string>, text: string}} Part */
/** @typedef {Part & {patches: Part[]}} Update */

/**
 * Yields each update of a response, and throws when that ends. Field names are in lower case.
 * @param {ReadableStream<Uint8Array>} body
 * @returns {AsyncGenerator<Update>}
 */
export async function* readUpdates(body) {
  const [reader, decoder] = [body.getReader(), new TextDecoder("utf-8", { ignoreBOM: true })];
  let unread = new Uint8Array();

  async function receive() {
    const { value } = await reader.read();
    if (!value) throw new Error("the subscription has ended");
    const joined = new Uint8Array(unread.length + value.length);
    joined.set(unread);
    joined.set(value, unread.length);
    unread = joined;
  }

  /** @param {number} length */
  async function take(length) {
    while (unread.length < length) await receive();
    const taken = unread.subarray(0, length);
    unread = unread.subarray(length);
    return decoder.decode(taken);
  }

  async function line() {
    while (!unread.includes(10)) await receive();
    return (await take(unread.indexOf(10) + 1)).trim();
  }

  /** Blank lines before a part are heartbeats. */
  async function part() {
    /** @type {Map<string, string>} */
    const fields = new Map();
    for (let next = await line(); next || fields.size === 0; next = await line()) {
      const [, name, value] = next.match(/^([^: ]+):? *(.*)/) ?? [];
      if (name) fields.set(name.toLowerCase(), value);
    }
    return { fields, text: await take(Number(fields.get("content-length") ?? 0)) };
  }

  for (;;) {
    const update = await part();
    const patches = update.fields.has("content-range") ? [update] : [];
    while (patches.length < Number(update.fields.get("patches") ?? 0)) patches.push(await part());
    yield { ...update, patches };
  }
}
