// Lists a chain's blocks, newest first.

import { json } from "../client/http.js";
import { batch, quantity } from "../client/rpc.js";
import { chain, isEvm, onStatus, pace } from "../client/status.js";
import { blockNumberOf } from "../evm/filter.js";
import { div, span, throttled, update } from "../ui/dom.js";
import { bytes, count, gwei, percent, short, time } from "../ui/format.js";
import { addressLink, blockLink, href, link } from "../ui/links.js";
import { card, heading, later, meter, pill, table } from "../ui/parts.js";

const PAGE = 25;

/** @param {number} number */
export const finality = (number) =>
  number <= (chain().finalized?.number ?? -1) ? pill("good", "final") : pill("", "accepted");

/** @param {{gasUsed: string, gasLimit: string}} block */
export function gasShare({ gasUsed, gasLimit }) {
  const share = Number(gasUsed) / Number(gasLimit) || 0;
  return [meter(share, "Share of the gas limit"), " ", percent(share.toFixed(2))];
}

/** Reads and draws a page of blocks.
 * @param {number | null} top @param {number} limit @param {AbortSignal} signal
 * @param {Map<string, any>} bodies The EVM blocks of the last page, by hash, which it replaces. */
async function readPage(top, limit, signal, bodies = new Map()) {
  const query = `limit=${limit}${top === null ? "" : `&to_block=${top}`}`;
  /** @type {{headers: Header[], next: number | null}} */
  const { headers, next } = await json(`chains/${chain().name}/headers?${query}`, signal);
  const wanted = isEvm(chain()) ? headers.filter((it) => !bodies.has(it.hash)) : [];
  // A payload that does not decode still has a header to show.
  const found = await batch(
    wanted.map((it) => ["eth_getBlockByNumber", quantity(it.number), false]),
    signal,
  ).catch(() => []);
  for (const [at, body] of found.entries()) bodies.set(wanted[at].hash, body);
  for (const hash of bodies.keys())
    if (!headers.some((it) => it.hash === hash)) bodies.delete(hash);

  const rows = headers.map(({ number, hash, timestamp_ms, payload_bytes }) => {
    const body = bodies.get(hash);
    const details = bodies.size
      ? [
          body?.miner && addressLink(body.miner),
          body && count(body.transactions.length),
          body && gasShare(body),
          body?.baseFeePerGas && gwei(body.baseFeePerGas),
        ]
      : [span("mono", short(hash)), bytes(payload_bytes)];
    return [[blockLink(number), finality(number)], time(timestamp_ms), ...details];
  });
  const details = bodies.size
    ? ["Fee recipient", "Transactions:number", "Gas used:number", "Base fee:number"]
    : ["Hash", "Payload:number"];
  return { next, list: table(["Block", "Time", ...details], rows, "No block is stored here.") };
}

/** Reads the newest blocks, and again whenever the head or finality moves.
 * @param {number} limit @param {AbortSignal} signal */
async function followHead(limit, signal) {
  const [box, bodies] = [div(""), new Map()];
  const mark = () => `${chain().head?.hash} ${chain().finalized?.number}`;
  let seen = mark();
  const read = async () => {
    const { list, next } = await readPage(null, limit, signal, bodies);
    update(box, list, limit === PAGE && pager(null, next));
  };
  await read();
  const reread = throttled(() => read().catch(() => {}), pace(), signal, Date.now());
  onStatus(() => {
    if (seen !== mark()) reread();
    seen = mark();
  }, signal);
  return box;
}

/** @param {number} limit @param {AbortSignal} signal */
export const latestBlocks = (limit, signal) => later(followHead(limit, signal));

/** @param {number | null} top @param {number | null} next */
const pager = (top, next) =>
  (top !== null || next !== null) &&
  div(
    "foot",
    top !== null && link(href("blocks"), "Newest"),
    next !== null && link(href("blocks", "", { to: next }), "Older"),
  );

/** @param {Visit} visit */
export async function blocksPage({ query, signal }) {
  const top = blockNumberOf(query.get("to") ?? "");
  if (top === null) {
    return [heading("", "Blocks"), card("Newest blocks", null, await followHead(PAGE, signal))];
  }
  const { list, next } = await readPage(top, PAGE, signal);
  return [heading("", "Blocks"), card(`Blocks up to ${count(top)}`, null, list, pager(top, next))];
}
