// Links to the console's pages, and the names and amounts of tokens.

import { protocolAt, tokenAt } from "../client/directory.js";
import { queryOf } from "../client/http.js";
import { chain, session } from "../client/status.js";
import { checksummed } from "../evm/keccak.js";
import { html, span } from "./dom.js";
import { count, figure, percent, short, wholeUnits, words } from "./format.js";

/** The address under which the node lists the chain's own coin. */
export const COIN = `0x${"0".repeat(40)}`;
const UNLISTED = "The contract chose this symbol itself, and no token list vouches for it.";

/** Returns the URL of a page of the chosen chain.
 * @param {string} page @param {string | number} id @param {Parameters<typeof queryOf>[0]} values */
export function href(page, id = "", values = {}) {
  const path = [session.chainName, page, String(id)].filter(Boolean).map(encodeURIComponent);
  const query = queryOf(values);
  return `#/${path.join("/")}${query && `?${query}`}`;
}

/** @param {string} to @param {Child[]} children */
export const link = (to, ...children) => html("a", { href: to }, children);

/** @param {number | string} number */
export const blockLink = (number) => link(href("block", Number(number)), count(Number(number)));

/** @param {string} hash */
export const transactionLink = (hash) =>
  html("a", { href: href("tx", hash), class: "mono", title: hash }, short(hash));

/** Shows a token's symbol. It is isolated, so that its writing direction cannot affect other text.
 * @param {Token} token @returns {Child} */
export function symbol(token) {
  if (!token.symbol) return span("mono", short(checksummed(token.address)));
  if (token.listed) return html("bdi", { class: "symbol" }, token.symbol);
  // The node marks only look-alikes, with text that a long symbol could push out of sight.
  const text = token.symbol.replace(/ \(unlisted\)$/, "");
  const mark = html("span", { class: "unlisted", title: UNLISTED }, "unlisted");
  return [html("bdi", { class: "symbol" }, text), mark];
}

/** @param {Token} token */
export const tokenLink = (token) =>
  html("a", { href: href("address", token.address), title: token.address }, symbol(token));

/** @param {Protocol} protocol */
export const kindOf = (protocol) => protocol.exchange ?? words(protocol.family);

/** @param {Protocol} protocol @returns {Child} */
export function protocolName({ tokens, fee, address, market_id }) {
  if (tokens.length === 0 || tokens.length > 2) return span("mono", short(market_id ?? address));
  const symbols = tokens.map((token, at) => [at > 0 && " / ", symbol(token)]);
  return [symbols, fee && ` ${percent(fee)}`];
}

/** @param {Protocol} protocol */
export const protocolLink = (protocol) =>
  html(
    "a",
    { href: href("protocol", protocol.address), title: `${kindOf(protocol)} ${protocol.address}` },
    protocolName(protocol),
  );

/** Links to an address, by its name if it is a verified protocol or a listed token.
 * @param {string} address @returns {Child} */
export function addressLink(address) {
  const [protocol, token] = [protocolAt(address), tokenAt(address)];
  if (protocol?.verified && protocol.tokens.length) return protocolLink(protocol);
  if (token.listed && address !== COIN) return tokenLink(token);
  const full = checksummed(address);
  return html("a", { href: href("address", full), class: "mono", title: full }, short(full));
}

/** Shows an integer with every digit. A long one wraps after a comma.
 * @param {bigint} value */
export const digits = (value) =>
  span(
    "digits",
    count(value)
      .split(/(?<=,)/)
      .map((group) => [group, html("wbr")]),
  );

/** Shows a decimal, rounded, with all of its digits in its tooltip.
 * @param {string} decimal */
export const rounded = (decimal) => html("span", { title: decimal }, figure(decimal));

/** Shows an amount in whole units, or in smallest units if the token's decimals are unknown.
 * @param {bigint} value @param {Token} token */
export function amount(value, token) {
  if (value === 2n ** 256n - 1n) return span("amount", "unlimited ", tokenLink(token));
  const shown =
    token.decimals === null
      ? [digits(value), span("quiet", " smallest units of")]
      : rounded(wholeUnits(value, token.decimals));
  return span("amount", shown, " ", tokenLink(token));
}

/** Shows an amount of the chain's own coin, or of wei if it is tiny.
 * @param {bigint | string} wei */
export function coins(wei) {
  if (BigInt(wei) > 0n && BigInt(wei) < 10n ** 11n)
    return span("amount", `${count(BigInt(wei))} wei`);
  const name = tokenAt(COIN).symbol ?? (chain().chain_id === 1 ? "ETH" : "coins");
  const shown = [rounded(wholeUnits(wei, 18)), " ", html("bdi", {}, name)];
  return span(BigInt(wei) ? "amount" : "amount quiet", shown);
}
