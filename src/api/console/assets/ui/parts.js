// The parts that pages are made of: cards, tables, lists of facts, tabs and notes.

import { messageOf } from "../client/http.js";
import { button, div, fill, html, span } from "./dom.js";
import { count } from "./format.js";

/** @param {string} kind What the page shows. @param {Child} name @param {Child[]} rest */
export const heading = (kind, name, ...rest) =>
  div("title", kind && span("kind", kind), html("h1", {}, name), rest);

/** @param {string} title @param {Child} tools What stands beside the title. @param {Child[]} body */
export const card = (title, tools, ...body) =>
  html(
    "section",
    { class: "card", "aria-label": title },
    div("heading", html("h2", {}, title), tools && div("tools", tools)),
    body,
  );

/** @param {Child} text */
export const empty = (text) => html("p", { class: "empty" }, text);

/** @param {Tone} tone @param {Child[]} text */
export const note = (tone, ...text) => html("p", { class: `note ${tone}` }, text);

/** @param {unknown} error */
export const failure = (error) => html("p", { class: "note bad", role: "alert" }, messageOf(error));

/** @param {Tone} tone @param {Child} text @param {string} [title] */
export const pill = (tone, text, title) => html("span", { class: `pill ${tone}`, title }, text);

/** @param {Child[]} text */
export const quiet = (...text) => span("quiet", text);

/** Lists labels and their values. One with no value is left out.
 * @param {[label: Child, ...value: Child[]][]} entries */
export const facts = (entries) =>
  html(
    "dl",
    { class: "facts" },
    entries.map(
      ([label, ...value]) =>
        value[0] && div("", html("dt", {}, label), html("dd", {}, div("row", value))),
    ),
  );

/** Shows figures side by side.
 * @param {([label: Child, value: Child, note?: Child] | false)[]} entries */
export const tiles = (entries) =>
  html(
    "dl",
    { class: "tiles" },
    entries.map(
      (it) =>
        it &&
        div(
          "",
          html("dt", {}, it[0]),
          html("dd", { class: "figure" }, it[1] || "–"),
          html("dd", { class: "quiet" }, it[2]),
        ),
    ),
  );

/** Makes a table, whose rows become small cards on a narrow screen. A column's title may be followed
 * by a colon and its classes: `number` aligns it right, and `wide` gives it a card's whole width.
 * @param {string[]} columns @param {Child[][]} rows @param {string} whenEmpty */
export function table(columns, rows, whenEmpty = "There are none.") {
  if (rows.length === 0) return empty(whenEmpty);
  const heads = columns.map((it) => it.split(":"));
  /** @param {Child} cell @param {number} at */
  const toCell = (cell, at) =>
    html("td", { class: heads[at][1], "data-label": heads[at][0] }, cell);
  const titles = heads.map(([title, kind]) => html("th", { class: kind, scope: "col" }, title));
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, titles)),
    html(
      "tbody",
      {},
      rows.map((cells) => html("tr", {}, cells.map(toCell))),
    ),
  );
}

/** Shows the first items of a long list, and more of them on request.
 * @template T
 * @param {T[]} items @param {(some: T[]) => Child | Promise<Child>} draw */
export async function growing(items, draw, step = 50) {
  const box = div("");
  let shown = 0;
  const more = button("Show more", () => grow().catch((error) => box.append(failure(error))));
  const grow = async () => {
    shown += Math.max(step, Math.min(2 * shown, 200));
    const drawn = await draw(items.slice(0, shown));
    const progress = quiet(`${count(shown)} of ${count(items.length)}`);
    fill(box, drawn, shown < items.length && div("foot", progress, more));
  };
  await grow();
  return box;
}

/** Makes a box that is filled once its content has come, so that a page need not wait for it.
 * @param {Promise<Child>} content */
export function later(content) {
  const box = div("", empty("Loading…"));
  content.catch(failure).then((it) => fill(box, it));
  return box;
}

/** @param {string} label @param {[text: string, href: string, isCurrent: boolean][]} links */
export const tabs = (label, links) =>
  html(
    "nav",
    { class: "tabs", "aria-label": label },
    links.map(([text, href, isCurrent]) => html("a", { href, "aria-current": isCurrent }, text)),
  );

/** Makes a part that is folded away, and is built when it is first opened.
 * @param {Child} summary @param {() => Child} build */
export function folded(summary, build) {
  const details = html("details", {}, html("summary", {}, summary));
  details.addEventListener("toggle", () => details.append(div("", build())), { once: true });
  return details;
}

/** @param {number} share From 0 to 1. @param {string} label */
export const meter = (share, label) =>
  html("progress", { max: 1, value: Number.isFinite(share) ? share : 0, "aria-label": label });
