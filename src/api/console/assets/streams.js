// Follows any Durable Stream, and shows its end as text.

import { follow, json, messageOf } from "./api.js";
import { byId, choice, html, inputById } from "./dom.js";
import { bytes } from "./format.js";

const KEPT_CHARACTERS = 40_000;
const LIST_MILLIS = 15_000;

/** @param {string | undefined} chain @param {AbortSignal} signal */
export function showStreams(chain, signal) {
  const ofChain = chain
    ? ["accepted/headers", "finalized/headers"].map((it) => `chains/${chain}/${it}`)
    : [];
  let [paths, opened, reading] = [ofChain, "", new AbortController()];

  const drawList = () =>
    byId("streams").replaceChildren(
      ...paths.map((path) =>
        html(
          "li",
          {},
          choice(path === opened, () => open(path), path),
        ),
      ),
    );

  async function list() {
    const page = await json("streams", signal).catch(() => null);
    if (!page) return;
    paths = [...ofChain, ...page.streams.map((/** @type {{path: string}} */ it) => it.path)];
    drawList();
  }

  /** @param {string} path */
  function open(path) {
    reading.abort();
    [opened, reading] = [path, new AbortController()];
    drawList();
    const [box, until, decoder] = [
      byId("stream"),
      AbortSignal.any([signal, reading.signal]),
      new TextDecoder(),
    ];
    /** @param {string} text */
    const print = (text) => {
      if (until.aborted) return;
      const isAtEnd = box.scrollTop + box.clientHeight >= box.scrollHeight - 30;
      box.textContent = (box.textContent + text).slice(-KEPT_CHARACTERS);
      if (isAtEnd) box.scrollTop = box.scrollHeight;
    };
    /** @param {Response} chunk */
    const take = async (chunk) => {
      const [type, body] = [chunk.headers.get("content-type") ?? "", await chunk.arrayBuffer()];
      if (type.startsWith("application/json")) {
        const messages = /** @type {unknown[]} */ (JSON.parse(decoder.decode(body)));
        print(messages.map((it) => `${JSON.stringify(it)}\n`).join(""));
      } else if (type.startsWith("text/") || /xml|json/.test(type)) {
        print(decoder.decode(body, { stream: true }));
      } else if (body.byteLength) {
        print(`(${bytes(body.byteLength)} of ${type})\n`);
      }
    };
    box.textContent = "";
    // A chain's history is too long to read through.
    const start = path.startsWith("chains/") ? "offset=now" : "offset=-1";
    follow(path, start, until, take).catch((error) => print(messageOf(error)));
  }

  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    open(inputById("stream-path").value);
  };
  byId("stream-form").addEventListener("submit", submit, { signal });
  const timer = setInterval(list, LIST_MILLIS);
  signal.addEventListener("abort", () => clearInterval(timer));
  if (ofChain.length) open(ofChain[0]);
  list();
}
