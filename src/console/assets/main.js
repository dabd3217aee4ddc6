// Wires the parts together. The stream on show is named in the URL's fragment.

import { append, askForToken, changeSettings, create, end, fork } from "./actions.js";
import { curl, events, urlOf } from "./api.js";
import { refreshCharts, resetCharts } from "./charts.js";
import { button, byId, describe, dialog, part, sleep } from "./dom.js";
import { lookUp, showSnapshot, storeSnapshot } from "./history.js";
import { choose, listCommand, refreshList, startList } from "./list.js";
import {
  followVisibility,
  openStream,
  reopenIfBack,
  refreshMetadata,
  restartTail,
  streamCommand,
  togglePause,
  viewChoice,
} from "./stream.js";

const REFRESH_PAUSE = 2000;
/** Somebody who has dismissed the prompt is not asked again every few seconds. */
let hasAsked = false;

function chosenName() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

function showCommand() {
  const command = streamCommand() || listCommand();
  if (part("curl").textContent !== command) part("curl").textContent = command;
}

async function route() {
  const name = chosenName();
  document.title = name ? `${name} · durable-streams` : "durable-streams";
  part("welcome").hidden = Boolean(name) || !part("welcome-title").textContent;
  choose(name);
  const opened = openStream(name);
  part(name ? "name" : "search").focus();
  await opened;
  showCommand();
}

/** @param {boolean} isEmpty */
function welcome(isEmpty) {
  const steps = [
    curl(urlOf("hello"), "-X PUT -H 'Content-Type: application/json'"),
    curl(urlOf("hello"), `--json '{"text":"Hello"}'`),
  ].join("\n");
  if (part("first-steps").textContent !== steps) part("first-steps").textContent = steps;
  part("welcome-title").textContent = isEmpty ? "Make your first stream" : "Choose a stream, or make one";
  part("welcome").hidden = Boolean(chosenName());
  showCommand();
}

async function copyCommand() {
  // The clipboard's own interface needs HTTPS or localhost.
  getSelection()?.selectAllChildren(part("curl"));
  const written = navigator.clipboard?.writeText(part("curl").textContent).then(
    () => true,
    () => false,
  );
  button("copy").textContent = (await written) || document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
  await sleep(1500);
  button("copy").textContent = "Copy curl";
}

const form = byId("append", HTMLFormElement);
form.onsubmit = (event) => {
  event.preventDefault();
  append();
};
form.onkeydown = (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
};
document.onkeydown = (event) => {
  if (event.key !== "/" || dialog.open || document.activeElement?.matches("input, textarea")) return;
  event.preventDefault();
  part("search").focus();
};
button("create").onclick = create;
button("fork").onclick = fork;
/** @param {unknown} error */
const showProblem = (error) => (part("problem").textContent = describe(error));
button("settings").onclick = () => changeSettings().catch(showProblem);
button("look-up").onclick = lookUp;
button("show-snapshot").onclick = () => showSnapshot().catch(showProblem);
button("store-snapshot").onclick = storeSnapshot;
button("close").onclick = () => end("Close");
button("delete").onclick = () => end("Delete");
button("set-token").onclick = askForToken;
button("copy").onclick = copyCommand;
button("pause").onclick = () => {
  togglePause();
  showCommand();
};
viewChoice.onchange = () => {
  restartTail();
  showCommand();
};
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", followVisibility);
events.addEventListener("denied", () => {
  if (!hasAsked) askForToken();
  hasAsked = true;
});
events.addEventListener("token", () => {
  hasAsked = false;
  resetCharts();
  route();
  refreshList();
});

startList(welcome);
resetCharts();
route();
for (;;) {
  if (!document.hidden) await Promise.all([refreshList(), refreshCharts(), refreshMetadata(), reopenIfBack()]);
  await sleep(REFRESH_PAUSE);
}
