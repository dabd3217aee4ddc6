// The page keeps only each answer's URL. After a reload it reads them again, and goes on with any that is unfinished.

/** @type {{question: string, url: string}[]} */
const turns = JSON.parse(sessionStorage.getItem("turns") ?? "[]");

/** @param {string} className @param {string} textContent */
function say(className, textContent) {
  const paragraph = Object.assign(document.createElement("p"), { className, textContent });
  document.querySelector("main")?.append(paragraph);
  return paragraph;
}

/** @param {{question: string, url: string}} turn */
function show({ question, url }) {
  say("question", question);
  const [answer, decoder] = [say("answer", ""), new TextDecoder()];
  const fail = (/** @type {string} */ cause) => answer.after(say("error", cause));
  // An EventSource resumes by itself if its connection breaks.
  const events = new EventSource(`${url}&offset=-1&live=sse`);
  events.addEventListener("data", ({ data }) => {
    const bytes = Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));
    answer.append(decoder.decode(bytes, { stream: true }));
  });
  events.addEventListener("control", ({ data }) => {
    const { streamClosed, upstreamOutcome } = JSON.parse(data);
    if (!streamClosed) return;
    events.close();
    if (upstreamOutcome !== "complete") fail(`The model's answer is incomplete: ${upstreamOutcome}.`);
    else if (!answer.textContent) fail("The model's answer is empty.");
  });
  // An EventSource gives up when it is refused, and does not say why. A plain request finds that out.
  events.addEventListener("error", async () => {
    if (events.readyState !== EventSource.CLOSED) return;
    const cause = await fetch(url).then(
      async (refusal) => `status ${refusal.status} ${refusal.ok ? "" : await refusal.text()}`,
      () => `${new URL(url).origin} is unreachable, or its --cors-origin does not admit this page.`,
    );
    fail(`The answer cannot be read: ${cause}`);
  });
}

const form = document.forms[0];
form.onsubmit = async (event) => {
  event.preventDefault();
  const question = String(new FormData(form).get("question"));
  const response = await fetch("ask", { method: "POST", body: question }).catch(() => undefined);
  if (!response) return say("error", "This page's backend, app.mjs, cannot be reached.");
  if (!response.ok) return say("error", await response.text());
  turns.push({ question, url: await response.text() });
  sessionStorage.setItem("turns", JSON.stringify(turns));
  show(turns[turns.length - 1]);
  form.reset();
};
turns.forEach(show);
