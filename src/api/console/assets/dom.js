// Builds elements. Strings only ever become text, so nothing that the node holds can become markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** One of several things to choose from.
 * @param {boolean} isCurrent @param {() => void} choose @param {Child[]} children */
export function choice(isCurrent, choose, ...children) {
  const button = html("button", { type: "button", "aria-current": isCurrent }, ...children);
  button.addEventListener("click", choose);
  return button;
}

/** @param {string} text */
export const empty = (text, tag = "p") => html(tag, { class: "empty" }, text);

/** Makes many calls into one for each frame.
 * @param {() => void} draw @param {AbortSignal} signal */
export function eachFrame(draw, signal) {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    requestAnimationFrame(() => {
      isDue = false;
      if (!signal.aborted) draw();
    });
  };
}
