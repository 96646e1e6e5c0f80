// Builds elements. Strings only ever become text, so nothing that the node holds can become markup.

/** An attribute that is `false`, `null` or `undefined` is left out.
 * @typedef {Record<string, string | number | boolean | null | undefined>} Attributes */

/** @param {Child} child @returns {(Node | string)[]} */
const flatten = (child) => (Array.isArray(child) ? child.flatMap(flatten) : child ? [child] : []);

/** @template {Element} E
 * @param {E} element @param {Attributes} attributes @param {Child[]} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if ((value ?? false) !== false) element.setAttribute(name, String(value));
  }
  for (const child of flatten(children)) element.append(child);
  return element;
}

/** @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Attributes} attributes @param {Child[]} children */
export const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} classes @param {Child[]} children */
export const span = (classes, ...children) => html("span", { class: classes }, children);

/** @param {string} classes @param {Child[]} children */
export const div = (classes, ...children) => html("div", { class: classes || null }, children);

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {Child} label @param {() => unknown} act @param {Attributes} attributes */
export function button(label, act, attributes = {}) {
  const element = html("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", act);
  return element;
}

/** Replaces an element's children. The keyboard's focus moves to the new link or button that is
 * like the one which had it, so that a live update does not throw the visitor out of a list.
 * @param {Element} box @param {Child[]} children */
export function fill(box, ...children) {
  const focused = document.activeElement;
  const hadFocus = focused !== box && box.contains(focused);
  box.replaceChildren(...flatten(children));
  if (!hadFocus || !focused) return;
  const all = [...box.querySelectorAll("a, button")];
  const href = focused.getAttribute("href");
  const twin = box.contains(focused)
    ? focused
    : (all.find((it) => href && it.getAttribute("href") === href) ??
      all.find((it) => it.tagName === focused.tagName && it.textContent === focused.textContent));
  if (twin instanceof HTMLElement) twin.focus({ preventScroll: true });
}

/** The updates that wait while a pointer is down, or `null` if none is.
 * @type {Map<Element, Child[]> | null} */
let deferred = null;
addEventListener("pointerdown", () => {
  deferred ??= new Map();
});
for (const name of ["pointerup", "pointercancel", "contextmenu", "blur"]) {
  addEventListener(name, () =>
    setTimeout(() => {
      const waiting = deferred ?? [];
      deferred = null;
      for (const [box, children] of waiting) update(box, children);
    }),
  );
}

/** As `fill`, for live data. It leaves the element alone if nothing has changed, which keeps a
 * selection, and while a link in it is being clicked, since the click would be lost.
 * @param {Element} box @param {Child[]} children */
export function update(box, ...children) {
  if (deferred && box.matches(":hover")) {
    deferred.set(box, children);
    return;
  }
  deferred?.delete(box);
  const next = build(/** @type {Element} */ (box.cloneNode()), {}, children);
  if (!next.isEqualNode(box)) fill(box, [...next.childNodes]);
}

/** Makes many calls into one now and then. The last call is never lost, but waits while the tab is
 * hidden.
 * @param {() => unknown} act @param {number} millis @param {AbortSignal} signal */
export function throttled(act, millis, signal, lastAt = 0) {
  let isDue = false;
  /** @returns {void} */
  const run = () => {
    if (document.hidden) {
      document.addEventListener("visibilitychange", run, { once: true, signal });
      return;
    }
    [isDue, lastAt] = [false, Date.now()];
    if (!signal.aborted) act();
  };
  return () => {
    if (!isDue) setTimeout(run, Math.max(lastAt + millis - Date.now(), 0));
    isDue = true;
  };
}

/** Draws a picture to the width of its box, and again when that changes or the result is called.
 * @param {HTMLElement} box @param {(width: number) => Child} draw @param {AbortSignal} signal */
export function fitted(box, draw, signal) {
  const redraw = () => {
    if (box.clientWidth) update(box, draw(box.clientWidth));
  };
  const observer = new ResizeObserver(throttled(redraw, 50, signal));
  observer.observe(box);
  signal.addEventListener("abort", () => observer.disconnect());
  return redraw;
}
