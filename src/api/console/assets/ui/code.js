// Text that is there to be copied: hashes, and snippets for each kind of client.

import { button, div, fill, html, span } from "./dom.js";
import { card } from "./parts.js";

/** @param {HTMLElement} source @param {string} label */
function copier(source, label) {
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
      element.textContent = "Copied";
    } catch {
      // Only a secure page has a clipboard, and a selection is the next best thing.
      getSelection()?.selectAllChildren(source);
      element.textContent = "Selected";
    }
    setTimeout(() => (element.textContent = "Copy"), 1500);
  };
  const element = button("Copy", copy, { class: "small", "aria-label": label });
  return element;
}

/** Shows a hash or an address in full.
 * @param {string} text */
export function copyable(text) {
  const shown = span("mono", text);
  return span("copyable", shown, copier(shown, `Copy ${text}`));
}

/** @param {string} title @param {Record<string, string>} snippets */
export function snippetCard(title, snippets) {
  const [choices, code] = [div("tabs"), html("pre", { class: "snippet", tabindex: 0 })];
  /** @param {string} shown */
  const show = (shown) => {
    /** @param {string} name */
    const choice = (name) => button(name, () => show(name), { "aria-current": name === shown });
    fill(choices, Object.keys(snippets).map(choice));
    code.textContent = snippets[shown];
  };
  show(Object.keys(snippets)[0]);
  return card(title, copier(code, "Copy the code"), choices, code);
}
