// Lists the transactions that triage has scored.

import { protocolAt } from "../client/directory.js";
import { json } from "../client/http.js";
import { chain, chainApi } from "../client/status.js";
import { div } from "./dom.js";
import { words } from "./format.js";
import { addressLink, blockLink, protocolLink, transactionLink } from "./links.js";
import { pill, quiet, table } from "./parts.js";
import { verification } from "./protocols.js";

/** A visitor often goes from a block to its transactions, so the last answer is kept.
 * @type {{hash: string, entries: Triaged[]} | undefined} */
let last;

/** Returns a block's transactions that scored 0.5 or more.
 * @param {number} number @param {string} hash @returns {Promise<Triaged[]>} */
export async function blockTriage(number, hash) {
  if (last?.hash === hash) return last.entries;
  const isReached = number <= (chain().views?.position?.number ?? -1);
  const query = `from_block=${number}&to_block=${number}&min_score=0.5&limit=1000`;
  const entries = await json(chainApi(`events?${query}`));
  if (isReached) last = { hash, entries };
  return entries;
}

/** @param {number} score */
export const scorePill = (score) =>
  pill(score > 0.8 ? "bad" : score >= 0.5 ? "warm" : "", score.toFixed(2));

/** @param {Triaged} entry */
export const reasons = (entry) => quiet(entry.summary?.replaceAll("_", " "));

/** @param {Triaged} entry */
function protocolOf({ protocol_id }) {
  const key = protocol_id?.match(/0x[\da-f]+$/i)?.[0];
  const protocol = key && protocolAt(key);
  if (!protocol) return key?.length === 42 && addressLink(key);
  return [protocolLink(protocol), !protocol.verified && verification(protocol)];
}

/** @param {Triaged[]} entries @param {string} whenEmpty */
export const triageTable = (entries, whenEmpty) =>
  table(
    ["Score", "Transaction", "Block", "Category", "Protocol", "Rules"],
    entries.map((it) => [
      scorePill(it.score),
      transactionLink(it.tx_hash),
      blockLink(it.block_number),
      words(it.category),
      protocolOf(it),
      it.summary && reasons(it),
    ]),
    whenEmpty,
  );

/** Lists them in less room.
 * @param {Triaged[]} entries */
export const triageList = (entries) =>
  entries.map((it) =>
    div(
      "entry",
      scorePill(it.score),
      div("", div("clip", words(it.category)), div("clip", reasons(it))),
      div("end", div("", transactionLink(it.tx_hash)), div("", blockLink(it.block_number))),
    ),
  );
