// Searches stored blocks from the newest down, in windows whose size follows the node's speed.

import { Refusal } from "../client/http.js";
import { batch, quantity } from "../client/rpc.js";
import { rpcFilter } from "./filter.js";

const TOO_MANY_RESULTS = -32005;
/** A window grows while it takes less time and gives fewer results than these. */
const TARGET_MILLIS = 400;
const TARGET_RESULTS = 2000;

/** `read` returns what a window holds, newest first.
 * @template T
 * @typedef {{maxWindow: number, read: (window: Span, signal: AbortSignal) => Promise<T[]>}} Source */

/** @template T */
export class Scan {
  blocks = 0;
  millis = 0;
  #window = 4;

  /** @param {Span[]} spans Stored blocks, in ascending order. @param {Source<T>} source */
  constructor(spans, source) {
    this.rest = [...spans];
    this.source = source;
    this.total = spans.reduce((sum, [first, last]) => sum + last - first + 1, 0);
  }

  get isDone() {
    return this.rest.length === 0;
  }

  /** Searches the next window. If it fails, the same blocks can be tried again.
   * @param {AbortSignal} signal @returns {Promise<T[]>} */
  async step(signal) {
    const [lowest, last] = this.rest[this.rest.length - 1];
    const first = Math.max(lowest, last - this.#window + 1);
    const [size, started] = [last - first + 1, performance.now()];
    let found;
    try {
      found = await this.source.read([first, last], signal);
    } catch (error) {
      if (!(error instanceof Refusal && error.code === TOO_MANY_RESULTS && size > 1)) throw error;
      this.#window = Math.ceil(size / 4);
      return this.step(signal);
    }
    const millis = performance.now() - started;
    const growth = Math.min(8, TARGET_MILLIS / millis, TARGET_RESULTS / found.length);
    this.#window = Math.min(Math.ceil(size * Math.max(growth, 0.5)), this.source.maxWindow);
    this.blocks += size;
    this.millis += millis;
    this.rest.pop();
    if (first > lowest) this.rest.push([lowest, first - 1]);
    return found;
  }
}

/** Finds the logs that any of these filters matches.
 * @param {LogFilter[]} filters @returns {Source<Log>} */
export const logsOf = (filters) => ({
  maxWindow: 1_000_000,
  async read([first, last], signal) {
    const range = { fromBlock: quantity(first), toBlock: quantity(last) };
    /** @type {Log[][]} */
    const lists = await batch(
      filters.map((it) => ["eth_getLogs", { ...rpcFilter(it), ...range }]),
      signal,
    );
    const distinct = new Map(
      lists.flat().map((log) => [`${log.blockNumber} ${log.logIndex}`, log]),
    );
    return [...distinct.values()].sort(
      (a, b) =>
        Number(b.blockNumber) - Number(a.blockNumber) || Number(b.logIndex) - Number(a.logIndex),
    );
  },
});

/** Finds the transactions from or to an address. No index has them, so whole blocks are read.
 * @param {string} address @returns {Source<Transaction>} */
export const transactionsOf = (address) => ({
  maxWindow: 16,
  async read([first, last], signal) {
    const numbers = Array.from({ length: last - first + 1 }, (_, at) => quantity(last - at));
    const blocks = await batch(
      numbers.map((number) => ["eth_getBlockByNumber", number, true]),
      signal,
    );
    /** @type {Transaction[]} */
    const all = blocks.flatMap((block) => block?.transactions.toReversed() ?? []);
    return all.filter(({ from, to }) => [from, to].includes(address.toLowerCase()));
  },
});
