// The console's pages, by the name that each has in a URL.

import { findChain, hasViews, isEvm, session } from "../client/status.js";
import { addressPage } from "../pages/address.js";
import { blockPage } from "../pages/block.js";
import { blocksPage } from "../pages/blocks.js";
import { connectPage } from "../pages/connect.js";
import { coveragePage } from "../pages/coverage.js";
import { overviewPage } from "../pages/overview.js";
import { playgroundPage } from "../pages/playground.js";
import { protocolPage } from "../pages/protocol.js";
import { protocolsPage } from "../pages/protocols.js";
import { searchPage } from "../pages/search.js";
import { streamPage } from "../pages/stream.js";
import { streamsPage } from "../pages/streams.js";
import { transactionPage } from "../pages/transaction.js";
import { triagePage } from "../pages/triage.js";

/** Each need includes those before it.
 * @typedef {"nothing" | "status" | "chain" | "evm" | "views"} Need */
/** A page with a `title` is in the menu. Any other lies `under` one that is.
 * @typedef {{draw: (visit: Visit) => Child | Promise<Child>, needs: Need, title?: string,
 *   under?: string}} Route */

/** @type {Map<string, Route>} */
export const routes = new Map([
  ["", { draw: overviewPage, needs: "chain", title: "Overview" }],
  ["blocks", { draw: blocksPage, needs: "chain", title: "Blocks" }],
  ["block", { draw: blockPage, needs: "chain", under: "blocks" }],
  ["tx", { draw: transactionPage, needs: "evm", under: "blocks" }],
  ["address", { draw: addressPage, needs: "evm" }],
  ["protocols", { draw: protocolsPage, needs: "views", title: "Protocols" }],
  ["protocol", { draw: protocolPage, needs: "views", under: "protocols" }],
  ["triage", { draw: triagePage, needs: "views", title: "Triage" }],
  ["playground", { draw: playgroundPage, needs: "evm", title: "Playground" }],
  ["streams", { draw: streamsPage, needs: "nothing", title: "Streams" }],
  ["stream", { draw: streamPage, needs: "nothing", under: "streams" }],
  ["coverage", { draw: coveragePage, needs: "chain", title: "Coverage" }],
  ["connect", { draw: connectPage, needs: "status", title: "Connect" }],
  ["search", { draw: searchPage, needs: "nothing" }],
]);

/** Says why a page cannot be shown here, or returns `null` if it can.
 * @param {Route} route */
export function obstacle({ needs }) {
  const chain = findChain();
  if (needs === "nothing") return null;
  if (!session.status) return "This page needs a key that may read everything.";
  if (needs === "status") return null;
  if (!chain) return `This node has no chain named ${session.chainName}.`;
  if (needs === "chain") return null;
  if (!isEvm(chain))
    return `This page is for EVM chains, and this one holds ${chain.payload_type}.`;
  return needs === "evm" || hasViews(chain) ? null : "This node was started with --no-views.";
}
