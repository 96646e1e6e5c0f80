// One block: its header on any chain, and on an EVM chain its transactions and their triage.

import { json, Refusal } from "../client/http.js";
import { call, quantity } from "../client/rpc.js";
import { chain, hasViews, isEvm } from "../client/status.js";
import { textOf } from "../evm/abi.js";
import { blockNumberOf, isHash } from "../evm/filter.js";
import { copyable } from "../ui/code.js";
import { div, html, span } from "../ui/dom.js";
import { bytes, count, counted, gwei, timeAndAge } from "../ui/format.js";
import { jsonBlock } from "../ui/json.js";
import { addressLink, blockLink, coins, href, link } from "../ui/links.js";
import { card, facts, folded, growing, heading, later, note, pill, table } from "../ui/parts.js";
import { transactionTable } from "../ui/transactions.js";
import { blockTriage, triageTable } from "../ui/triage.js";
import { finality, gasShare } from "./blocks.js";

/** Explains why the node has no block with this number.
 * @param {number} number */
function absence(number) {
  const { first, head, holes } = chain();
  const hole = holes.find(([from, to]) => from <= number && number <= to);
  const name = `Block ${count(number)}`;
  if (hole) return `${name} is in a hole: ${count(hole[0])} to ${count(hole[1])} are not stored.`;
  if (!first || !head) return "The chain has no blocks yet.";
  if (number > head.number) return `${name} is above the head, which is ${count(head.number)}.`;
  if (number < first.number) return `${name} is not stored. The first is ${count(first.number)}.`;
  return `The chain skipped the number ${count(number)}.`;
}

/** @param {number} number @param {number} parent @param {Child} standing */
function title(number, parent, standing) {
  const { first, head } = chain();
  /** @param {string} to @param {string} rel @param {string} text */
  const step = (to, rel, text) => html("a", { href: to, rel, class: "button" }, text);
  const steps = div(
    "tools",
    number > (first?.number ?? 0) && step(href("block", parent), "prev", "← Previous"),
    number < (head?.number ?? 0) &&
      step(href("block", number + 1, { or: "next" }), "next", "Next →"),
  );
  return heading("Block", count(number), standing, steps);
}

/** @param {Visit} visit */
export async function blockPage(visit) {
  const { id, signal } = visit;
  const number = blockNumberOf(id);
  if (!isEvm(chain()) && number !== null) return headerPage(number, visit);
  if (!isEvm(chain()) || (number === null && !isHash(id))) {
    throw new Refusal(`${id} does not name a block.`);
  }
  const block = await (number === null
    ? call("eth_getBlockByHash", [id, true], signal)
    : call("eth_getBlockByNumber", [quantity(number), true], signal)
  ).catch((error) => {
    if (number === null) throw error;
    return headerPage(number, visit, error).then((page) => ({ page }));
  });
  if (block) return block.page ?? evmPage(block, number === null, signal);
  if (number !== null) return headerPage(number, visit);
  throw new Refusal("No stored block has that hash.");
}

/** Shows what the node knows of a block without reading its payload.
 * @param {number} number @param {Visit} visit @param {Error} [fault] Why the payload is not shown. */
async function headerPage(number, { query, signal }, fault) {
  // On a chain that skips numbers, the next block is the first one that there is.
  const reach = query.has("or") ? 100 : 1;
  const path = `chains/${chain().name}/headers?to_block=${number + reach - 1}&limit=${reach}`;
  /** @type {Header[]} */
  const headers = (await json(path, signal)).headers;
  const header = headers.findLast((it) => it.number >= number);
  if (!header) throw new Refusal(absence(number));
  if (header.number !== number) history.replaceState("seen", "", href("block", header.number));
  return [
    title(header.number, header.parent_number, finality(header.number)),
    fault && note("warm", fault.message),
    card(
      "Header",
      null,
      facts([
        ["Time", timeAndAge(header.timestamp_ms)],
        ["Hash", copyable(header.hash)],
        ["Parent", blockLink(header.parent_number), span("mono quiet", header.parent_hash)],
        ["Payload", `${bytes(header.payload_bytes)} of ${chain().payload_type}`],
      ]),
    ),
  ];
}

/** Builders often put their names into the extra data.
 * @param {string} data */
function extraData(data) {
  const text = textOf(data.slice(2));
  return /^[ -~]+$/.test(text) ? html("bdi", { title: data }, text) : span("mono", data);
}

/** @param {any} block @param {boolean} mayBeOrphan @param {AbortSignal} signal */
async function evmPage(block, mayBeOrphan, signal) {
  const number = Number(block.number);
  const [canonical, receipts] = await Promise.all([
    mayBeOrphan ? call("eth_getBlockByNumber", [block.number, false], signal) : block,
    call("eth_getBlockReceipts", [block.hash], signal).catch(() => null),
  ]);
  const isOrphan = canonical?.hash !== block.hash;
  /** @type {Receipt[]} */
  const all = receipts ?? [];
  const byHash = new Map(all.map((it) => [it.transactionHash, it]));
  const transactions = await growing(
    /** @type {Transaction[]} */ (block.transactions),
    (some) => transactionTable(some, byHash, "It has no transactions.", signal),
    25,
  );
  const failed = all.filter((it) => it.status === "0x0").length;
  const logs = all.reduce((sum, it) => sum + it.logs.length, 0);
  const { baseFeePerGas: baseFee, gasUsed, gasLimit, withdrawals } = block;
  const logsLink = link(href("playground", "", { from: number, to: number }), counted(logs, "log"));
  const summary = facts([
    ["Time", timeAndAge(1000 * Number(block.timestamp))],
    ["Hash", copyable(block.hash)],
    ["Parent", number > 0 && link(href("block", block.parentHash), span("mono", block.parentHash))],
    ["Fee recipient", block.miner && addressLink(block.miner)],
    [
      "Contents",
      counted(block.transactions.length, "transaction"),
      failed > 0 && pill("bad", `${count(failed)} failed`),
      logs > 0 && !isOrphan && logsLink,
    ],
    ["Gas used", `${count(Number(gasUsed))} of ${count(Number(gasLimit))}`, gasShare(block)],
    ["Base fee", baseFee && gwei(baseFee)],
    ["Burnt", baseFee && coins(BigInt(baseFee) * BigInt(gasUsed))],
    ["Blob gas used", Number(block.blobGasUsed) > 0 && count(Number(block.blobGasUsed))],
    ["Size", block.size && bytes(Number(block.size))],
    ["Extra data", block.extraData?.length > 2 && extraData(block.extraData)],
  ]);
  const header = () => jsonBlock(JSON.stringify({ ...block, transactions: undefined }));
  return [
    title(number, number - 1, isOrphan ? pill("warm", "orphaned") : finality(number)),
    isOrphan && note("warm", "A reorg replaced this block with ", blockLink(number), "."),
    card("Header", null, summary, folded("JSON", header)),
    card("Transactions", null, transactions),
    hasViews(chain()) && !isOrphan && card("Triage", null, later(triageOf(number, block.hash))),
    withdrawals?.length > 0 && card("Withdrawals", null, withdrawalTable(withdrawals)),
  ];
}

/** @param {number} number @param {string} hash */
async function triageOf(number, hash) {
  const entries = (await blockTriage(number, hash)).toSorted((a, b) => b.score - a.score);
  return growing(entries, (some) => triageTable(some, "No score of 0.5 is on record here."), 10);
}

/** @param {Record<string, string>[]} withdrawals Their amounts are in gwei. */
const withdrawalTable = (withdrawals) =>
  table(
    ["Index", "Validator", "To", "Amount:number"],
    withdrawals.map((it) => [
      count(Number(it.index)),
      count(Number(it.validatorIndex)),
      addressLink(it.address),
      coins(BigInt(it.amount) * 10n ** 9n),
    ]),
  );
