// One address: what it is, and its token transfers, logs and transactions in the stored blocks.

import { learn, learnProtocols, protocolAt, remember, tokenAt } from "../client/directory.js";
import { json, Refusal } from "../client/http.js";
import { batch } from "../client/rpc.js";
import { chain, chainApi, hasViews } from "../client/status.js";
import { isAddress, topicOf } from "../evm/filter.js";
import { checksummed } from "../evm/keccak.js";
import { logsOf, Scan, transactionsOf } from "../evm/scan.js";
import { knownEvents } from "../evm/signatures.js";
import { copyable } from "../ui/code.js";
import { servedSpans } from "../ui/coverage.js";
import { div, fill, html, span } from "../ui/dom.js";
import { bytes, count, short } from "../ui/format.js";
import { COIN, coins, href, kindOf, protocolLink, symbol } from "../ui/links.js";
import { learnOf, logTable } from "../ui/logs.js";
import { matchList } from "../ui/matches.js";
import { card, facts, growing, heading, later, pill, quiet, tabs } from "../ui/parts.js";
import { protocolTable, verification } from "../ui/protocols.js";
import { transactionTable } from "../ui/transactions.js";

const TRANSFER = knownEvents[0].hash;
const LOG_PAUSE = { matches: 100, blocks: 1_000_000 };
const TRANSACTION_PAUSE = { matches: 25, blocks: 25 };

/** @param {Visit} visit */
export async function addressPage({ id, query, signal }) {
  if (!isAddress(id)) throw new Refusal(`${id} is not an address.`);
  const address = checksummed(id);
  await learn([address, COIN], signal);
  const token = tokenAt(address);
  const isToken = token.symbol !== null || token.decimals !== null;
  if (!token.listed) await learnProtocols([address], signal);
  const protocol = protocolAt(address);

  /** @param {LogFilter[]} filters */
  const logs = (filters) => {
    const scan = new Scan(servedSpans(chain()), logsOf(filters));
    /** @param {Log[]} found @param {string} whenEmpty */
    const draw = (found, whenEmpty) =>
      learnOf(found, signal).then(() => logTable(found, whenEmpty));
    return matchList(scan, LOG_PAUSE, draw, signal);
  };
  const transactions = () => {
    const scan = new Scan(servedSpans(chain()), transactionsOf(address));
    /** @param {Transaction[]} found @param {string} whenEmpty */
    const draw = (found, whenEmpty) => transactionTable(found, null, whenEmpty, signal);
    return matchList(scan, TRANSACTION_PAUSE, draw, signal);
  };
  const own = [topicOf(address)];
  const transfers = [
    { addresses: [], topics: [[TRANSFER], own] },
    { addresses: [], topics: [[TRANSFER], [], own] },
  ];
  /** @type {[string, string, () => Child][]} */
  const views = [
    ["transfers", "Token transfers", () => logs(transfers)],
    ["logs", "Its own logs", () => logs([{ addresses: [address], topics: [] }])],
    ["transactions", "Transactions", transactions],
  ];
  if (hasViews(chain())) views.push(["pools", "Pools", () => later(poolsOf(address, signal))]);
  const wanted = query.get("tab") ?? (isToken || protocol ? "logs" : "transfers");
  const [tab, , draw] = views.find(([name]) => name === wanted) ?? views[0];

  const playground = href("playground", "", { address });
  return [
    heading(
      isToken ? "Token" : "Address",
      token.symbol ? symbol(token) : span("mono", short(address)),
      token.listed && pill("good", "listed"),
      div("tools", html("a", { href: playground, class: "button" }, "Filter its logs")),
    ),
    card(
      "Summary",
      null,
      facts([
        ["Address", copyable(address)],
        ["Decimals", token.decimals !== null && String(token.decimals)],
        [
          "Protocol",
          protocol && [protocolLink(protocol), kindOf(protocol), verification(protocol)],
        ],
      ]),
      account(address, signal),
    ),
    card(
      "Activity",
      null,
      tabs(
        "Activity",
        views.map(([name, title]) => [title, href("address", id, { tab: name }), name === tab]),
      ),
      draw(),
    ),
  ];
}

/** @param {string} token @param {AbortSignal} signal */
async function poolsOf(token, signal) {
  /** @type {Protocol[]} */
  const pools = await json(chainApi(`protocols?token=${token}`), signal);
  for (const pool of pools) remember(pool);
  return growing(pools, (some) => protocolTable(some, "No recent pool holds it as a token."));
}

/** Returns a place for the account's state. Only an upstream has that, so it may stay empty.
 * @param {string} address @param {AbortSignal} signal */
function account(address, signal) {
  if (chain().upstreams.length === 0) return null;
  const box = div("");
  /** @param {string[]} state */
  const show = ([balance, nonce, code]) =>
    fill(
      box,
      facts([
        ["Balance", coins(balance), quiet("as the upstream says")],
        ["Nonce", count(BigInt(nonce))],
        ["Code", code.length > 2 ? bytes(code.length / 2 - 1) : "none"],
      ]),
    );
  const methods = ["eth_getBalance", "eth_getTransactionCount", "eth_getCode"];
  batch(
    methods.map((method) => [method, address, "latest"]),
    signal,
  )
    .then(show)
    .catch(() => {});
  return box;
}
