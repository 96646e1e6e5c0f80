// Lists protocols, and shows their prices the way round that people quote them.

import { span } from "./dom.js";
import { figure } from "./format.js";
import { blockLink, kindOf, protocolLink, symbol } from "./links.js";
import { pill, quiet, table } from "./parts.js";

/** @type {Record<string, string>} */
export const PROOFS = {
  create2: "Its address follows from its factory and its tokens, by CREATE2.",
  factory_event: "A known factory announced it.",
  known_contract: "Its contract is a known one.",
};
export const UNVERIFIED = "Nothing proves what it is. Any contract can emit the same events.";

/** Says how much a token is like money. The price is quoted in the one that is more so.
 * @param {Token} token */
function moneyRank({ listed, symbol }) {
  if (!listed || !symbol) return 0;
  return /USD|^DAI$/.test(symbol) ? 3 : /^W?(ETH|BNB|POL|MATIC)$/.test(symbol) ? 2 : 1;
}

/** Whether people would quote the second token in the first, although the node does the opposite.
 * @param {Protocol} protocol */
export const isQuotedInversely = ({ tokens }) =>
  tokens.length === 2 && moneyRank(tokens[0]) > moneyRank(tokens[1]);

/** @param {Protocol} protocol */
export function priceOf(protocol, isInverse = isQuotedInversely(protocol)) {
  const { price, tokens } = protocol;
  if (!Number(price)) return null;
  if (tokens.length !== 2) return figure(Number(price));
  const [base, quote] = isInverse ? tokens.toReversed() : tokens;
  const value = figure(isInverse ? 1 / Number(price) : Number(price));
  return span("price", value, " ", span("unit", symbol(quote), " per ", symbol(base)));
}

/** @param {Protocol} protocol */
export const verification = ({ verified, verified_by }) =>
  verified
    ? pill("good", "verified", PROOFS[verified_by ?? ""])
    : pill("warm", "unverified", UNVERIFIED);

/** Whether each word of a text is in a protocol's names, its tokens' symbols or its addresses.
 * @param {Protocol} protocol @param {string} text */
export function matches(protocol, text) {
  const { name, family, exchange, tokens, address } = protocol;
  const names = [name, family, exchange, ...tokens.map((it) => it.symbol)].join(" ").toLowerCase();
  const addresses = [address, ...tokens.map((it) => it.address)].join(" ").toLowerCase();
  const parts = text.toLowerCase().split(/[\s/]+/);
  return parts.every((part) => (part.startsWith("0x") ? addresses : names).includes(part));
}

/** @param {Protocol[]} protocols @param {string} whenEmpty */
export const protocolTable = (protocols, whenEmpty) =>
  table(
    ["Protocol:wide", "Kind", "Identity", "Price:number", "Changed in:number"],
    protocols.map((it) => [
      protocolLink(it),
      kindOf(it),
      verification(it),
      priceOf(it) ?? quiet("–"),
      blockLink(it.last_updated_block),
    ]),
    whenEmpty,
  );
