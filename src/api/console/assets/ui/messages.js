// Shows the end of a stream as it grows: as JSON messages, as text, or as bytes in hex.

import { button, div, fill, html, span } from "./dom.js";
import { bytes, counted } from "./format.js";
import { jsonBlock, splitArray } from "./json.js";
import { empty, folded, quiet } from "./parts.js";

/** While a view is paused it takes data, but does not show it.
 * @typedef {{element: HTMLElement, tools: Child, isPaused: boolean, draw: () => void,
 *   add: (data: Uint8Array) => void}} View */

const STEP = 100;
const PREVIEW = 400;
/** A view holds this much, or twice what it opened with if that is more. */
const MIN_KEPT = 1 << 20;
const MAX_HEX_BYTES = 1 << 18;

/** @param {number} size How many bytes the stream was opened with. @returns {View} */
export function messageList(size) {
  /** Oldest first. @type {{text: string, row?: HTMLElement}[]} */
  let messages = [];
  let [held, shown] = [0, STEP];
  const [list, foot, total] = [div("messages"), div(""), quiet()];
  const filter = html("input", {
    type: "search",
    placeholder: "Contains",
    "aria-label": "Contains",
  });
  const more = button("Show more", () => {
    shown += 4 * STEP;
    draw();
  });

  /** @param {(typeof messages)[number]} message */
  const rowOf = (message) => {
    const { text } = message;
    const summary = [
      span("mono clip", text.slice(0, PREVIEW)),
      quiet(bytes(new Blob([text]).size)),
    ];
    message.row ??= folded(summary, () => jsonBlock(text));
    return message.row;
  };
  const draw = () => {
    const found = messages.filter((it) => it.text.includes(filter.value));
    const rows = found.slice(-shown).reverse();
    const scrolls = [...list.querySelectorAll("pre")].map((it) => ({ it, top: it.scrollTop }));
    fill(
      list,
      rows.length ? rows.map((it) => it.row ?? rowOf(it)) : empty("There is no message here."),
    );
    for (const { it, top } of scrolls) it.scrollTop = top;
    fill(foot, found.length > shown && div("foot", more));
    fill(total, counted(found.length, "message"));
  };
  filter.addEventListener("input", draw);

  /** @type {View} */
  const view = {
    element: div("", list, foot),
    tools: [total, filter],
    isPaused: false,
    draw,
    add(data) {
      for (const text of splitArray(new TextDecoder().decode(data))) {
        messages.push({ text });
        held += text.length;
      }
      let dropped = 0;
      while (held > Math.max(MIN_KEPT, 2 * size) && dropped < messages.length - 1) {
        held -= messages[dropped++].text.length;
      }
      messages = messages.slice(dropped);
      if (!view.isPaused) draw();
    },
  };
  return view;
}

/** @param {Uint8Array} data */
function hexLines(data) {
  let lines = "";
  for (let at = 0; at < data.length; at += 16) {
    const row = [...data.subarray(at, at + 16)];
    const digits = row.map((byte) => byte.toString(16).padStart(2, "0")).join(" ");
    lines += `${digits.padEnd(49)}${String.fromCharCode(...row).replace(/[^ -~]/g, ".")}\n`;
  }
  return lines;
}

/** @param {boolean} isText @param {number} size @returns {View} */
export function textView(isText, size) {
  const element = html("pre", { class: isText ? "content" : "content hex", tabindex: 0 });
  const decoder = new TextDecoder();
  let text = "";
  const draw = () => {
    const isAtEnd = element.scrollTop + element.clientHeight >= element.scrollHeight - 30;
    element.textContent = text;
    if (isAtEnd) element.scrollTo(0, element.scrollHeight);
  };
  // The first text comes before the element is on the page, where it cannot be scrolled yet.
  new ResizeObserver((_, observer) => {
    element.scrollTo(0, element.scrollHeight);
    if (element.isConnected) observer.disconnect();
  }).observe(element);
  /** @type {View} */
  const view = {
    element,
    tools: null,
    isPaused: false,
    draw,
    add(data) {
      text += isText
        ? decoder.decode(data, { stream: true })
        : hexLines(data.slice(-MAX_HEX_BYTES));
      text = text.slice(-Math.max(MIN_KEPT, 2 * size));
      if (!view.isPaused) draw();
    },
  };
  return view;
}
