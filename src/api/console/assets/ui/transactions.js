// Lists transactions.

import { learnNames } from "../client/directory.js";
import { methodName } from "./calls.js";
import { count } from "./format.js";
import { addressLink, blockLink, COIN, coins, transactionLink } from "./links.js";
import { pill, quiet, table } from "./parts.js";

/** With receipts, the table is one block's, and so has each transaction's index and outcome.
 * @param {Transaction[]} transactions @param {Map<string, Receipt> | null} receipts
 * @param {string} whenEmpty @param {AbortSignal} signal */
export async function transactionTable(transactions, receipts, whenEmpty, signal) {
  await learnNames(
    [COIN, ...transactions.map((it) => (it.input.length > 2 ? it.to : null))],
    signal,
  );
  const rows = transactions.map((it) => [
    [transactionLink(it.hash), receipts?.get(it.hash)?.status === "0x0" && pill("bad", "failed")],
    receipts ? count(Number(it.transactionIndex)) : blockLink(it.blockNumber),
    it.to ? methodName(it.input) : quiet("creation"),
    addressLink(it.from),
    it.to ? addressLink(it.to) : quiet("a new contract"),
    coins(it.value ?? "0"),
  ]);
  const place = receipts ? "Index:number" : "Block";
  return table(["Transaction", place, "Method", "From", "To", "Value:number"], rows, whenEmpty);
}
