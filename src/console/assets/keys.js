// The keyboard's shortcuts. The dialog that lists them is in the page.

import { button, byId, part } from "./dom.js";
import { goTo } from "./stream.js";
import { focusRow } from "./viewport.js";

const help = byId("help", HTMLDialogElement);

/** @param {string} id */
function edit(id) {
  const field = byId(id, HTMLInputElement);
  field.focus();
  field.select();
}

/** @type {Record<string, (() => unknown) | undefined>} */
const SHORTCUTS = {
  "/": () => edit("search"),
  f: () => edit("filter"),
  g: () => edit("point"),
  j: () => focusRow(1),
  k: () => focusRow(-1),
  p: () => button("pause").hidden || button("pause").click(),
  "?": () => help.showModal(),
};

export function startKeys() {
  button("show-help").onclick = () => help.showModal();
  button("close-help").onclick = () => help.close();
  document.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
    const field = document.activeElement?.closest("input:not([type=checkbox]), textarea, select");
    if (field instanceof HTMLElement) {
      if (event.key !== "Escape") return;
      field.blur();
      part("scroller").focus();
    } else if (["Home", "End"].includes(event.key)) {
      // The browser would go only as far as the rows that are loaded.
      if (part("ends").hidden || !document.activeElement?.closest("#stream")) return;
      goTo(event.key === "Home" ? "-1" : "");
      part("scroller").focus();
    } else if (SHORTCUTS[event.key]) SHORTCUTS[event.key]?.();
    else return;
    event.preventDefault();
  };
}
