// Shows the page that the URL names. A URL is `#/CHAIN/PAGE/ID?QUERY`, which needs nothing from the
// server, and so also works behind a proxy that adds a prefix.

import { Refusal } from "../client/http.js";
import { announce, findChain, hasViews, onStatus, session } from "../client/status.js";
import { byId, fill } from "../ui/dom.js";
import { empty, failure, heading } from "../ui/parts.js";
import { obstacle, routes } from "./routes.js";

let leave = new AbortController();
/** The page that is shown, without its query, and what it assumed of the node. */
const shown = { path: "", node: "", page: "" };
/** How far down each page was scrolled, for when the visitor goes back to it.
 * @type {Map<string, number>} */
const scrolls = new Map();

export const currentPage = () => shown.page;

/** An empty chain, and what an earlier demo left, are not what the visitor came for. */
function likelyChain() {
  const chains = session.status?.chains ?? [];
  const likely = chains.find((it) => it.source.state !== "none" || (it.head && !it.simulated));
  return (likely ?? chains[0])?.name ?? "default";
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Describes what decides which pages there are. A page is drawn again when this changes. */
function nodeShape() {
  const isShut = session.access === "locked" || (session.access !== "limited" && !session.status);
  const chain = findChain();
  const facts = [session.status?.chains.length, chain?.payload_type, hasViews(chain)];
  return isShut ? "" : JSON.stringify(facts);
}

async function show() {
  leave.abort();
  leave = new AbortController();
  const { signal } = leave;
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s) ?? ["", "", ""];
  const [name, page = "", id = ""] = path.split("/").map(decoded);
  const byNumber = session.status?.chains.find((it) => String(it.chain_id) === name);
  session.chainName = byNumber?.name ?? (name || likelyChain());
  // A node with no chain still has streams.
  const chosen = page || (name && session.status?.chains.length) || findChain() ? page : "streams";
  const [isFirst, isSamePage] = [!shown.node, shown.path === path];
  Object.assign(shown, { path, page: chosen, node: nodeShape() });
  announce();
  const box = byId("page");
  if (!shown.node) return fill(box);

  const isReturn = history.state === "seen";
  history.replaceState("seen", "");
  box.setAttribute("aria-busy", "true");
  if (!isSamePage) fill(box, empty("Loading…"));
  let content;
  try {
    const route = routes.get(chosen);
    const refusal = route ? obstacle(route) : "The console has no such page.";
    if (!route || refusal) throw new Refusal(refusal ?? "");
    content = await route.draw({ id, query: new URLSearchParams(query), signal });
  } catch (error) {
    content = [heading("", "Nothing to show"), failure(error)];
  }
  if (signal.aborted) return;
  fill(box, content);
  box.removeAttribute("aria-busy");
  const title = [...box.querySelectorAll(".title > :is(.kind, h1)")].map((it) => it.textContent);
  document.title = `${title.join(" ")} · blocklog`;
  if (isFirst) return;
  if (isReturn || !isSamePage) scrollTo(0, (isReturn && scrolls.get(location.hash)) || 0);
  // The keyboard goes on from the top of a new page, unless the visitor is typing by now.
  const focused = document.activeElement;
  const isKept = isSamePage ? focused !== document.body : focused instanceof HTMLInputElement;
  if (!isKept) box.focus({ preventScroll: true });
}

export function startRouter() {
  history.scrollRestoration = "manual";
  addEventListener("hashchange", ({ oldURL }) => {
    scrolls.set(oldURL ? new URL(oldURL).hash : location.hash, scrollY);
    show();
  });
  onStatus(() => nodeShape() === shown.node || show());
}
