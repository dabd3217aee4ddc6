// Wires the parts together. The view on show is named in the URL's fragment.

import { append, askForToken, changeSettings, create, end, fork } from "./actions.js";
import { curl, events, urlOf } from "./api.js";
import { refreshCharts, resetCharts } from "./charts.js";
import { button, byId, part, sleep } from "./dom.js";
import { startKeys } from "./keys.js";
import { listCommand, refreshList, routeList, startList } from "./list.js";
import { currentRoute, linkBesideList } from "./route.js";
import { openServerPage, refreshServerPage, serverCommand } from "./server.js";
import { showProblem } from "./status.js";
import { followVisibility, openStream, refreshStream, showView, startControls, streamCommand } from "./stream.js";

const REFRESH_PAUSE = 2000;
/** Somebody who has dismissed the prompt is not asked again every few seconds. */
let hasAsked = false;
/** @type {string | undefined} */
let shownName;

function showCommand() {
  const command = serverCommand() || streamCommand() || listCommand();
  if (part("curl").textContent !== command) part("curl").textContent = command;
}

async function route() {
  const { name, parameters } = currentRoute();
  const serverPage = openServerPage(name, parameters);
  document.title = name ? `${serverPage ?? name} · durable-streams` : "durable-streams";
  part("welcome").hidden = Boolean(name) || !part("welcome-title").textContent;
  byId("back", HTMLAnchorElement).href = linkBesideList("");
  routeList();
  if (name === shownName) showView();
  else {
    shownName = name;
    const opened = openStream(serverPage ? "" : name);
    if (!serverPage) part(name ? "name" : "search").focus();
    await opened;
  }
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
  part("welcome").hidden = Boolean(currentRoute().name);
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
button("create").onclick = create;
button("fork").onclick = fork;
button("settings").onclick = () => changeSettings().catch(showProblem);
button("close").onclick = () => end("Close");
button("delete").onclick = () => end("Delete");
button("set-token").onclick = askForToken;
button("copy").onclick = copyCommand;
addEventListener("hashchange", route);
events.addEventListener("route", route);
document.addEventListener("visibilitychange", followVisibility);
events.addEventListener("denied", () => {
  if (!hasAsked) askForToken();
  hasAsked = true;
});
events.addEventListener("token", () => {
  [hasAsked, shownName] = [false, undefined];
  resetCharts();
  route();
  refreshList();
});

startList(welcome);
startControls(showCommand);
startKeys();
resetCharts();
route();
for (;;) {
  if (!document.hidden) await Promise.all([refreshList(), refreshCharts(), refreshStream(), refreshServerPage()]);
  showCommand();
  await sleep(REFRESH_PAUSE);
}
