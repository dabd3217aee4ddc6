// Making elements. Everything goes in as text.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function byId(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no #${id}`);
  return found;
}

/** @param {string} id */
export const part = (id) => byId(id, HTMLElement);

/** @param {string} id */
export const button = (id) => byId(id, HTMLButtonElement);

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} href A fragment that the console has made, and never a URL from users' data.
 * @param {...(Node | string)} children
 */
export const anchor = (href, ...children) => Object.assign(element("a", "", ...children), { href });

/** @param {Record<string, Node | string | false | null | undefined>} facts Those without a value are left out. */
export const factsOf = (facts) =>
  Object.entries(facts).flatMap(([term, value]) =>
    value ? [element("div", "", element("dt", "", term), element("dd", "", value))] : [],
  );

/**
 * A column that is empty throughout is left out. Each cell names its column, for screens too narrow for a table.
 * @param {Record<string, Node | string>[]} rows
 * @param {string} otherwise What to say if there are none.
 */
export function tableOf(rows, otherwise) {
  if (!rows.length) return element("p", "note", otherwise);
  const columns = Object.keys(rows[0]).filter((column) => rows.some((row) => row[column]));
  const body = rows.map((row) => {
    const cells = columns.map((column) => element("td", "", row[column]));
    cells.forEach((cell, at) => (cell.dataset.column = columns[at]));
    return element("tr", "", ...cells);
  });
  const head = element("tr", "", ...columns.map((column) => element("th", "", column)));
  return element("table", "", element("thead", "", head), element("tbody", "", ...body));
}

/**
 * Replaces the children only if they differ, and keeps the focus, so that a refresh disturbs nobody.
 * @param {HTMLElement} parent
 * @param {HTMLElement[]} children
 */
export function update(parent, children) {
  const old = parent.children;
  if (old.length === children.length && children.every((child, at) => child.isEqualNode(old[at]))) return;
  const focused = parent.querySelector("a:focus")?.textContent;
  parent.replaceChildren(...children);
  [...parent.querySelectorAll("a")].find((link) => link.textContent === focused)?.focus({ preventScroll: true });
}

/** @param {unknown} error */
export const describe = (error) => (error instanceof Error ? error.message : String(error));

/** @param {number} milliseconds */
export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [text]
 * @property {{label: string, value?: string, type?: string, list?: string, isOptional?: boolean}[]} [fields]
 * @property {string} confirm The label of the button.
 * @property {boolean} [isDangerous]
 * @property {(values: string[], signal: AbortSignal) => Promise<void>} act The dialog stays, with the message, if this
 *   throws. The signal says that the user has closed the dialog.
 */

const dialog = byId("dialog", HTMLDialogElement);

/** @param {Question} question */
export function ask({ title, text = "", fields = [], confirm, isDangerous, act }) {
  const inputs = fields.map(({ value = "", type = "text", list, isOptional }) => {
    const input = Object.assign(element("input", ""), { value, type, required: !isOptional, spellcheck: false });
    if (list) input.setAttribute("list", list);
    return Object.assign(input, { autocomplete: "off", autocapitalize: "off" });
  });
  part("dialog-title").textContent = title;
  part("dialog-text").textContent = text;
  part("dialog-problem").textContent = "";
  part("dialog-fields").replaceChildren(...fields.map(({ label }, at) => element("label", "", label, inputs[at])));
  Object.assign(button("dialog-confirm"), { textContent: confirm, className: isDangerous ? "danger" : "primary" });
  button("dialog-cancel").onclick = () => dialog.close();
  const closing = new AbortController();
  dialog.onclose = () => dialog.open || closing.abort();
  let isActing = false;
  part("dialog-form").onsubmit = async (event) => {
    event.preventDefault();
    if (isActing) return;
    isActing = true;
    try {
      await act(
        inputs.map((input) => input.value),
        closing.signal,
      );
      if (!closing.signal.aborted) dialog.close();
    } catch (error) {
      if (!closing.signal.aborted) part("dialog-problem").textContent = describe(error);
    }
    isActing = false;
  };
  if (!dialog.open) dialog.showModal();
  (inputs[0] ?? button("dialog-cancel")).focus();
}
