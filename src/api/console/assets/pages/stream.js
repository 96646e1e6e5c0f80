// One stream, opened near its tail and followed from there.

import { Refusal, request } from "../client/http.js";
import { session } from "../client/status.js";
import { follow, streamUrl } from "../client/streams.js";
import { button, div, fill, html, span, update } from "../ui/dom.js";
import { bytes } from "../ui/format.js";
import { href, link } from "../ui/links.js";
import { messageList, textView } from "../ui/messages.js";
import { card, failure, heading, pill, quiet } from "../ui/parts.js";
import { breadcrumbs } from "./streams.js";

const FIRST_BYTES = 1 << 15;
const MAX_BYTES = 1 << 24;
/** A chain's header stream opens this many blocks back. Its other streams are far larger. */
const HEADERS_BACK = 20;

/** Returns the queries at which to try to open a stream, in order.
 * @param {string} path @param {number} size */
function starts(path, size) {
  const [root, name, part, content] = path.split("/");
  if (root !== "chains") return [`last_bytes=${size}`];
  const chain = session.status?.chains.find((it) => it.name === name);
  const top = part === "finalized" ? chain?.finalized : chain?.head;
  if (!top || !chain?.first || content === "blocks") return ["offset=now"];
  const from = Math.max(
    top.number - (content === "headers" ? HEADERS_BACK : 0),
    chain.first.number,
  );
  // Those blocks may be in a hole, or backfilled and so not in the accepted streams.
  return [`from_block=${from}`, "offset=now"];
}

/** @param {Visit} visit */
export async function streamPage({ query, signal }) {
  const path = query.get("path") ?? "";
  if (path.split("/").some((part) => ["", ".", ".."].includes(part))) {
    throw new Refusal("A stream's path has no segment that is empty, or only one or two dots.");
  }
  const size = Math.min(Number(query.get("bytes")) || FIRST_BYTES, MAX_BYTES);
  /** @param {string} start */
  const read = (start) => request(`${streamUrl(path)}?${start}`, { signal });
  const [start, fallback] = starts(path, size);
  let response = await read(start).catch((error) => {
    if (!fallback) throw error;
    return read(fallback);
  });
  const type = response.headers.get("content-type") ?? "";
  const skipped = Number(response.headers.get("blocklog-skipped-bytes"));
  const isJson = /^application\/json\s*(;|$)/i.test(type);
  const view = isJson ? messageList(size) : textView(/^text\/|json|xml/i.test(type), size);

  // A read stops at each MiB of the stream, so the tail may take more than one.
  let loaded = 0;
  const offset = () => `offset=${response.headers.get("stream-next-offset")}`;
  for (;;) {
    const body = new Uint8Array(await response.arrayBuffer());
    view.add(body);
    loaded += body.length;
    if (response.headers.has("stream-up-to-date") || loaded >= size) break;
    response = await read(offset());
  }

  const [state, fault] = [span("row"), div("")];
  const pause = button("Pause", () => {
    view.isPaused = !view.isPaused;
    pause.textContent = view.isPaused ? "Resume" : "Pause";
    view.draw();
  });
  pause.className = "small";
  const end = () => update(state, pill("", "closed"));
  if (response.headers.has("stream-closed")) {
    end();
  } else {
    fill(state, pill("good", "following"), pause);
    /** @param {string} data @param {boolean} isBase64 */
    const take = (data, isBase64) => {
      if (!data) return;
      if (isBase64) view.add(Uint8Array.from(atob(data), (it) => it.charCodeAt(0)));
      else view.add(new TextEncoder().encode(data));
    };
    follow(path, offset(), signal, take).then(end, (error) => {
      fill(state, pill("bad", "stopped"));
      fill(fault, failure(error));
    });
  }
  const further = href("stream", "", { path, bytes: 8 * size });
  const earlier = [
    quiet(`${bytes(skipped)} before this was not downloaded.`),
    size < MAX_BYTES && link(further, "Go further back"),
  ];
  return [
    heading("Stream", html("bdi", {}, path), pill("", type), div("tools", breadcrumbs(path))),
    fault,
    card(
      isJson ? "Messages, newest first" : "Content",
      [view.tools, state],
      view.element,
      skipped > 0 && div("foot", earlier),
    ),
  ];
}
