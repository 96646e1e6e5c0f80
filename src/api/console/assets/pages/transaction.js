// One transaction: what it did, its logs, its input and its calls.

import { learnNames, learnProtocols, tokenAt } from "../client/directory.js";
import { Refusal } from "../client/http.js";
import { batch, call } from "../client/rpc.js";
import { chain, hasViews } from "../client/status.js";
import { decodeCall } from "../evm/abi.js";
import { isHash } from "../evm/filter.js";
import { checksummed } from "../evm/keccak.js";
import { decode, methodOf } from "../evm/signatures.js";
import { callTree, flattenCalls, methodName } from "../ui/calls.js";
import { copyable } from "../ui/code.js";
import { div, fill, html, span } from "../ui/dom.js";
import { count, gwei, short, timeAndAge, words } from "../ui/format.js";
import { jsonBlock } from "../ui/json.js";
import { addressLink, amount, blockLink, COIN, coins, href, link } from "../ui/links.js";
import { argumentList, hex, learnOf, logDetail, marketKey } from "../ui/logs.js";
import {
  card,
  empty,
  facts,
  folded,
  growing,
  heading,
  later,
  pill,
  quiet,
  table,
} from "../ui/parts.js";
import { blockTriage, reasons, scorePill } from "../ui/triage.js";
import { finality } from "./blocks.js";

const TYPES = ["legacy", "access list", "EIP-1559", "blob", "EIP-7702"];

/** @param {Visit} visit */
export async function transactionPage({ id, signal }) {
  if (!isHash(id)) throw new Refusal(`${id} is not a transaction's hash.`);
  /** @type {[Transaction | null, Receipt | null]} */
  const [transaction, receipt] = /** @type {any} */ (
    await batch(
      [
        ["eth_getTransactionByHash", id],
        ["eth_getTransactionReceipt", id],
      ],
      signal,
    )
  );
  if (!transaction) throw new Refusal("No stored block has a transaction with that hash.");
  const logs = receipt?.logs ?? [];
  await learnOf(logs.slice(0, 200), signal, [COIN, transaction.to]);
  const markets = logs.flatMap((log) => {
    const args = decode(log)?.args;
    return args?.some((it) => it.unit === "0" || it.unit === "1")
      ? [marketKey(log.address, args)]
      : [];
  });
  await learnProtocols(markets, signal);

  const hasFailed = receipt?.status === "0x0";
  const outcome =
    receipt?.status && (hasFailed ? pill("bad", "failed") : pill("good", "succeeded"));
  const transfers = logs.flatMap(transferRow);
  /** @param {Child[][]} rows */
  const transferTable = (rows) => table(["From", "To", "Amount:number wide"], rows);
  const answers = () => jsonBlock(JSON.stringify({ transaction, receipt }));
  const trace = call("debug_traceTransaction", [id, { tracer: "callTracer" }], signal);
  const calls = later(callsOf(trace, signal));
  return [
    heading("Transaction", span("mono", short(transaction.hash)), outcome, triageOf(transaction)),
    card("Summary", null, summary(transaction, receipt), folded("JSON", answers)),
    transfers.length > 0 && card("Token transfers", null, await growing(transfers, transferTable)),
    logs.length > 0 && card("Logs", null, await growing(logs, (some) => some.map(logDetail))),
    transaction.input.length > 2 && card("Input", null, input(transaction)),
    card("Calls", null, calls),
  ];
}

/** Shows an address in full, with its name if it has one.
 * @param {string} address */
function party(address) {
  const [full, named] = [checksummed(address), addressLink(address)];
  const hasName = named instanceof HTMLElement && named.textContent !== short(full);
  return [link(href("address", full), span("mono", full)), hasName && named];
}

/** @param {Transaction} it @param {Receipt | null} receipt */
function summary(it, receipt) {
  const price = receipt?.effectiveGasPrice;
  const limits =
    it.maxFeePerGas &&
    it.maxPriorityFeePerGas &&
    quiet(`at most ${gwei(it.maxFeePerGas)}, with a tip of up to ${gwei(it.maxPriorityFeePerGas)}`);
  const [number, index] = [Number(it.blockNumber), Number(it.transactionIndex)];
  return facts([
    ["Hash", copyable(it.hash)],
    ["Block", blockLink(number), finality(number), quiet(`at index ${count(index)}`)],
    ["Time", it.blockTimestamp && timeAndAge(1000 * Number(it.blockTimestamp))],
    ["From", party(it.from)],
    ["To", it.to && party(it.to)],
    ["Created", receipt?.contractAddress && party(receipt.contractAddress)],
    ["Method", it.to && it.input.length > 2 && methodName(it.input)],
    ["Value", coins(it.value ?? "0")],
    ["Fee for gas", receipt && price && coins(BigInt(price) * BigInt(receipt.gasUsed))],
    ["Gas price", price && gwei(price), limits],
    ["Gas used", receipt && `${count(Number(receipt.gasUsed))} of ${count(Number(it.gas))}`],
    ["Nonce", it.nonce && count(BigInt(it.nonce))],
    ["Type", it.type && (TYPES[Number(it.type)] ?? it.type)],
  ]);
}

/** @param {Log} log @returns {Child[][]} */
function transferRow(log) {
  const decoded = decode(log);
  if (decoded?.event.name !== "Transfer") return [];
  const [from, to, what] = decoded.args;
  const moved = what.unit
    ? amount(/** @type {bigint} */ (what.value), tokenAt(log.address))
    : [span("digits", `#${what.value}`), " of ", addressLink(log.address)];
  return [[addressLink(String(from.value)), addressLink(String(to.value)), moved]];
}

/** @param {Transaction} it */
function input(it) {
  const method = it.to ? methodOf(it.input) : undefined;
  const args = method && decodeCall(method, it.input);
  const raw = () => facts([["data", hex(it.input)]]);
  if (!method || !args) return raw();
  const name = div("row", html("strong", {}, method.name), span("mono quiet", method.text));
  return div("log", name, argumentList(args, it.to ?? ""), folded("Raw", raw));
}

/** @param {Promise<Call | null>} trace @param {AbortSignal} signal */
async function callsOf(trace, signal) {
  const root = await trace.catch((/** @type {Error} */ error) => error.message);
  if (!root || typeof root === "string") {
    return empty(`The node has no calls for this transaction${root ? `: ${root}` : ""}.`);
  }
  return growing(flattenCalls(root), async (some) => {
    const callees = some.map((it) => it.call.to);
    await learnNames(callees, signal);
    return callTree(some);
  });
}

/** Returns a place that is filled if triage has scored the transaction.
 * @param {Transaction} it */
function triageOf(it) {
  if (!hasViews(chain())) return null;
  const [box, number] = [span("row"), Number(it.blockNumber)];
  /** @param {Triaged[]} entries */
  const show = (entries) => {
    const entry = entries.find(({ tx_hash }) => tx_hash === it.hash);
    if (entry) fill(box, scorePill(entry.score), words(entry.category), reasons(entry));
  };
  blockTriage(number, it.blockHash).then(show, () => {});
  return box;
}
