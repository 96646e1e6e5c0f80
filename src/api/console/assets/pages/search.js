// Works out what a search means. It goes straight to a page if there is only one thing it can be.

import { findProtocol, findTokens, recentProtocols } from "../client/directory.js";
import { json, queryOf } from "../client/http.js";
import { call } from "../client/rpc.js";
import { findChain, isEvm } from "../client/status.js";
import { blockNumberOf, isAddress, isHash } from "../evm/filter.js";
import { html, span } from "../ui/dom.js";
import { href, tokenLink } from "../ui/links.js";
import { card, empty, failure, growing, heading, note, table } from "../ui/parts.js";
import { matches, protocolTable } from "../ui/protocols.js";
import { chainStreams, STREAM_COLUMNS, streamRow } from "./streams.js";

/** On a chain that is not EVM, no index has hashes, so only this many blocks are searched. */
const RECENT_HEADERS = 1000;

/** Finds the page of what a number, a hash, an address or a protocol's name identifies.
 * @param {string} text @param {AbortSignal} signal */
async function identify(text, signal) {
  const chain = findChain();
  if (!chain) return null;
  const number = blockNumberOf(text);
  if (number !== null) return href("block", number);
  if (!isEvm(chain)) {
    const path = `chains/${chain.name}/headers?limit=${RECENT_HEADERS}`;
    /** @type {Header[]} */
    const headers = (await json(path, signal)).headers;
    const found = headers.find((it) => it.hash === text || `0x${it.hash}` === text);
    return found && href("block", found.number);
  }
  const hex = text.replace(/^(0x)?/i, "0x");
  if (isAddress(hex)) {
    const protocol = await findProtocol(hex, signal);
    return protocol ? href("protocol", protocol.address) : href("address", hex);
  }
  if (isHash(hex)) {
    const [block, transaction] = await Promise.allSettled([
      call("eth_getBlockTransactionCountByHash", [hex], signal),
      call("eth_getTransactionByHash", [hex], signal),
    ]);
    if (transaction.status === "fulfilled" && transaction.value) return href("tx", hex);
    if (block.status === "fulfilled" && block.value) return href("block", hex);
    const market = await findProtocol(hex, signal);
    if (!market && transaction.status === "rejected") throw transaction.reason;
    return market && href("protocol", market.address);
  }
  const protocol = /^\w+_\w+$/.test(text) && (await findProtocol(text, signal));
  return protocol && href("protocol", protocol.address);
}

/** @param {string} to */
function goTo(to) {
  location.replace(to);
  return empty("Loading…");
}

/** @param {Visit} visit */
export async function searchPage({ query, signal }) {
  const text = query.get("q")?.trim() ?? "";
  if (!text) return [heading("", "Search"), note("", "Type into the search box above.")];
  /** @type {unknown[]} */
  const faults = [];
  /** One kind of thing may be out of reach while the others are not.
   * @param {unknown} error */
  const keep = (error) => {
    faults.push(error);
    return null;
  };
  const identified = await identify(text, signal).catch(keep);
  signal.throwIfAborted();
  if (identified) return goTo(identified);

  const [tokens, recent, listed] = await Promise.all([
    text.length <= 32 ? findTokens(text, signal).catch(keep) : null,
    recentProtocols().catch(keep),
    json(`streams?${queryOf({ prefix: text })}`, signal).catch(keep),
  ]);
  signal.throwIfAborted();
  const protocols = recent?.filter((it) => matches(it, text)) ?? [];
  /** @type {import("./streams.js").Stream[]} */
  const streams = [
    ...chainStreams().filter((it) => it.path.startsWith(text)),
    ...(listed?.streams ?? []),
  ];
  const tokenRows = (tokens ?? []).map((it) => [
    tokenLink(it),
    span("mono", it.address),
    String(it.decimals ?? "unknown"),
  ]);
  const total = tokenRows.length + protocols.length + streams.length;
  if (total === 1 && streams[0]?.path === text) return goTo(href("stream", "", { path: text }));

  const hint = isEvm(findChain())
    ? "a block's number or hash, a transaction's hash, an address, a token's symbol or a pair"
    : `a block's number, or the hash of one of the last ${RECENT_HEADERS} blocks`;
  return [
    heading("Search", html("bdi", {}, text)),
    faults.map(failure),
    total === 0 && note("", `Nothing was found. Try the start of a stream's path, or ${hint}.`),
    tokenRows.length > 0 &&
      card("Tokens", null, table(["Token", "Address:wide", "Decimals:number"], tokenRows)),
    protocols.length > 0 &&
      card("Protocols", null, await growing(protocols, (some) => protocolTable(some, ""), 20)),
    streams.length > 0 && card("Streams", null, table(STREAM_COLUMNS, streams.map(streamRow))),
  ];
}
