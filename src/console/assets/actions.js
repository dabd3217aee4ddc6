// What a user can do: give a token, and create, append to, change, fork, close and delete streams.

import { call, fitsUrl, headerValue, pathOf, setToken, urlOf } from "./api.js";
import { ask, byId, part } from "./dom.js";
import { fromHex } from "./format.js";
import { refreshList } from "./list.js";
import { refreshMetadata } from "./metadata.js";
import { isOffset } from "./offset.js";
import { currentRoute, linkBesideList, linkTo, navigate } from "./route.js";
import { showProblem } from "./status.js";
import { current, viewChoice } from "./stream.js";

export function askForToken() {
  ask({
    title: "Token",
    text: "Enter the server's token, or a JWT. It is kept until this tab closes.",
    fields: [{ label: "Token", type: "password", isOptional: true }],
    confirm: "Use token",
    act: async ([typed]) => {
      const token = typed.trim().replace(/^Bearer\s+/i, "");
      if (!/^[ -~]*$/.test(token)) throw new Error("a token is plain ASCII; copy it again");
      if (token) await call(urlOf("__ds/streams", { limit: "1" }), {}, token);
      setToken(token);
    },
  });
}

/**
 * @param {string} name
 * @param {Record<string, string>} headers
 */
async function put(name, headers) {
  if (!fitsUrl(name)) throw new Error("a name has no empty, . or .. segment");
  const { status } = await call(urlOf(name), { method: "PUT", headers });
  if (status !== 201) throw new Error("a stream of this name exists");
  navigate(linkTo(name.normalize(), { flat: currentRoute().parameters.flat }));
  await refreshList();
}

export function create() {
  ask({
    title: "New stream",
    fields: [
      { label: "Name" },
      { label: "Content type", value: "application/json", list: "types" },
      { label: "Delete after this many idle seconds (optional)", isOptional: true },
    ],
    confirm: "Create",
    act: ([name, type, ttl]) => put(name.trim(), { "content-type": type, ...(ttl && { "stream-ttl": ttl }) }),
  });
}

export function fork() {
  if (!current) return;
  const source = current.name;
  const { at = "" } = currentRoute().parameters;
  ask({
    title: "Fork",
    text: `The new stream starts with the data of ${source}, and then goes its own way.`,
    fields: [
      { label: "Name", value: `${source}-fork` },
      { label: "Up to this offset (optional)", value: isOffset(at) && at !== "-1" ? at : "", isOptional: true },
    ],
    confirm: "Fork",
    act: ([name, offset]) =>
      put(name.trim(), { "stream-forked-from": pathOf(source), ...(offset && { "stream-fork-offset": offset }) }),
  });
}

const SETTINGS = {
  "stream-ttl": "Delete after this many idle seconds",
  "stream-expires-at": "Or delete at this time",
  "stream-retention-seconds": "Drop appends after this many seconds",
  "stream-retention-bytes": "Drop appends once this many bytes follow",
  "stream-compact-by": "Compact by these JSON pointers",
};

/** Only what the user has edited is sent, since sending a TTL restarts it. */
export async function changeSettings() {
  if (!current) return;
  const [stream, url] = [current, urlOf(current.name)];
  const { headers } = await call(url, { method: "HEAD" });
  // A header's value is a string of bytes, and a JSON pointer may be any text.
  const fields = Object.entries(SETTINGS).map(([header, label]) => {
    const bytes = Uint8Array.from(headers.get(header) ?? "", (character) => character.charCodeAt(0));
    return { header, label, value: new TextDecoder().decode(bytes), isOptional: true };
  });
  ask({
    title: "Settings",
    text: "An empty field means that the stream has no such setting.",
    fields,
    confirm: "Save",
    act: async (values) => {
      const edits = fields
        .map(({ header, value }, at) => [header, value, values[at].trim()])
        .filter(([, old, typed]) => typed !== old)
        .map(([header, , typed]) => [header, headerValue(typed || "none")]);
      if (edits.length) await call(url, { method: "PATCH", headers: Object.fromEntries(edits) });
      await refreshMetadata(stream);
    },
  });
}

/**
 * Neither can be undone.
 * @param {"Close" | "Delete"} verb
 */
export function end(verb) {
  if (!current) return;
  const [stream, { name }] = [current, current];
  ask({
    title: `${verb} ${name}?`,
    text: verb === "Close" ? "It can still be read, but never appended to again." : "Its data will be gone for good.",
    confirm: verb,
    isDangerous: true,
    act: async () => {
      await call(
        urlOf(name),
        verb === "Close" ? { method: "POST", headers: { "stream-closed": "true" } } : { method: "DELETE" },
      );
      if (verb === "Delete") navigate(linkBesideList(""));
      await Promise.all([refreshList(), verb === "Close" && refreshMetadata(stream)]);
    },
  });
}

export async function append() {
  const data = byId("data", HTMLTextAreaElement);
  if (!current || data.readOnly) return;
  const stream = current;
  data.readOnly = true;
  try {
    const body = viewChoice.value === "hex" && viewChoice.options[0].disabled ? fromHex(data.value) : data.value;
    await call(urlOf(stream.name), { method: "POST", headers: { "content-type": stream.contentType }, body });
    data.value = part("problem").textContent = "";
  } catch (error) {
    showProblem(error);
  }
  data.readOnly = false;
  await refreshMetadata(stream);
}
