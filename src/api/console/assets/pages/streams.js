// Browses streams by prefix, with each further segment of their paths as a folder.

import { json, queryOf } from "../client/http.js";
import { findChain, isEvm } from "../client/status.js";
import { div, html, span } from "../ui/dom.js";
import { count } from "../ui/format.js";
import { href, link } from "../ui/links.js";
import { card, growing, heading, pill, quiet, table } from "../ui/parts.js";

/** @typedef {{path: string, content_type: string, closed: boolean}} Stream */

/** It sorts after every path that a folder holds. */
const LAST_CHARACTER = "\u{10ffff}";

/** Lists the chosen chain's own JSON streams.
 * @returns {Stream[]} */
export function chainStreams() {
  const chain = findChain();
  const contents = chain ? ["headers", ...(isEvm(chain) ? ["logs"] : [])] : [];
  return ["accepted", "finalized"].flatMap((part) =>
    contents.map((content) => {
      const path = `chains/${chain?.name}/${part}/${content}`;
      return { path, content_type: "application/json", closed: false };
    }),
  );
}

/** Links each folder of a path.
 * @param {string} path */
export function breadcrumbs(path) {
  const parts = path.split("/").slice(0, -1);
  const folders = parts.map((part, at) => {
    const prefix = `${parts.slice(0, at + 1).join("/")}/`;
    return [quiet("/"), link(href("streams", "", { prefix }), html("bdi", {}, part))];
  });
  const all = link(href("streams"), "All streams");
  return html("nav", { class: "row", "aria-label": "Folders" }, all, folders);
}

/** @param {Stream} stream */
export const streamRow = ({ path, content_type, closed }) => [
  link(href("stream", "", { path }), span("mono", path)),
  quiet(content_type),
  closed ? pill("", "closed") : pill("good", "open"),
];
export const STREAM_COLUMNS = ["Path:wide", "Content", "State:number"];

/** @param {Visit} visit */
export async function streamsPage({ query, signal }) {
  const [prefix, after] = [query.get("prefix") ?? "", query.get("after")];
  /** @type {{streams: Stream[], next: string | null}} */
  const { streams, next } = await json(
    `streams?${queryOf({ prefix, after, limit: 1000 })}`,
    signal,
  );
  /** @param {string} path */
  const folderOf = (path) => path.slice(0, path.indexOf("/", prefix.length) + 1);
  const unfinished = next && folderOf(next);
  const rows = [...Map.groupBy(streams, (it) => folderOf(it.path) || it.path)].map(
    ([key, within]) => {
      if (!key.endsWith("/")) return streamRow(within[0]);
      const size = `${count(within.length)}${key === unfinished ? " or more" : ""}`;
      const name = link(href("streams", "", { prefix: key }), span("mono folder", key));
      return [name, quiet(`a folder of ${size}`), null];
    },
  );
  const onward = unfinished ? unfinished + LAST_CHARACTER : next;

  const input = html("input", {
    type: "search",
    value: prefix,
    placeholder: "A prefix, such as logs/",
    "aria-label": "Prefix",
    autocapitalize: "off",
  });
  const form = html("form", { class: "row" }, input, html("button", { type: "submit" }, "List"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    location.hash = href("streams", "", { prefix: input.value });
  });
  const own = after ? [] : chainStreams().filter((it) => it.path.startsWith(prefix));
  const whenEmpty = prefix ? "No stream has that prefix." : "No application stream exists yet.";
  return [
    heading("", "Streams", prefix.includes("/") && breadcrumbs(prefix)),
    card(
      "Application streams",
      form,
      await growing(rows, (some) => table(STREAM_COLUMNS, some, whenEmpty), 100),
      onward && div("foot", link(href("streams", "", { prefix, after: onward }), "Next page")),
    ),
    own.length > 0 && card("The chain as streams", null, table(STREAM_COLUMNS, own.map(streamRow))),
  ];
}
