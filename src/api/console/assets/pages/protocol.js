// One protocol, kept up to date: its price and chart, its identity, its state and its history.

import { findProtocol, learn, protocolAt } from "../client/directory.js";
import { subscribe } from "../client/events.js";
import { json, Refusal } from "../client/http.js";
import { chain, chainApi, pace } from "../client/status.js";
import { candleChart, lineChart } from "../ui/chart.js";
import { copyable } from "../ui/code.js";
import { div, fitted, html, span, throttled, update } from "../ui/dom.js";
import { count, time, words } from "../ui/format.js";
import {
  addressLink,
  blockLink,
  href,
  kindOf,
  link,
  protocolName,
  tokenLink,
} from "../ui/links.js";
import { card, facts, heading, note, quiet, table, tabs, tiles } from "../ui/parts.js";
import { isQuotedInversely, PROOFS, priceOf, UNVERIFIED, verification } from "../ui/protocols.js";
import { amounts, keyAddresses, merge, rawState, readableEntries } from "../ui/state.js";

/** @type {Record<string, number>} */
const INTERVALS = { "1s": 1, "1m": 60, "5m": 300, "1h": 3600, "1d": 86_400 };
const CHARTED = 200;
const LISTED = 10;
/** The schema of each family. @type {Map<string, Schema>} */
const schemas = new Map();

/** @param {Visit} visit */
export async function protocolPage({ id, query, signal }) {
  const known = protocolAt(id) ?? (await findProtocol(id, signal));
  if (!known) throw new Refusal(`${id} is not a tracked protocol.`);
  const base = chainApi(`protocol/${known.address}`);
  /** @type {Schema} */
  const schema = schemas.get(known.family) ?? (await json(`${base}/schema`, signal));
  schemas.set(known.family, schema);
  /** @type {Snapshot} */
  let snapshot = known;
  /** Newest first. @type {Change[]} */
  let history = [];
  /** @type {any[] | null} */
  let candles = null;
  let interval = Object.keys(INTERVALS).find((it) => it === query.get("interval"));
  const isInverse = () => isQuotedInversely(snapshot) !== query.has("flip");

  const [top, bottom, chart] = [div("stack"), div("stack"), div("chart")];
  const picture = (/** @type {number} */ width) =>
    candles
      ? candleChart(candles.map((it) => toCandle(it, isInverse())).reverse(), width)
      : lineChart(rawPrices(history), width);
  const drawChart = fitted(chart, picture, signal);
  const draw = () => {
    update(top, title(snapshot), figures(snapshot, isInverse()));
    update(bottom, details(snapshot, schema), changes(history, snapshot, isInverse()));
    drawChart();
  };

  const readState = async () => {
    snapshot = await json(base, signal);
    await learn(keyAddresses(snapshot.readable), signal);
  };
  const readCandles = async () => {
    interval ??= suitableInterval(history);
    const path = `${base}/candles?interval=${interval}&order=desc&limit=${CHARTED}`;
    // A protocol whose decimals are unknown has no price, and so no candles.
    candles = snapshot.price === null ? null : await json(path, signal);
  };
  const read = async () => {
    const path = `${base}/history?order=desc&limit=${CHARTED}`;
    [history] = await Promise.all([json(path, signal), readState()]);
    await readCandles();
    draw();
  };
  // Events lack the total volume and the highs and lows, so those are read again now and then.
  const refresh = () => Promise.all([readState(), readCandles()]).then(draw, () => {});
  const refreshSoon = throttled(refresh, 2 * pace(), signal, Date.now());
  const redraw = throttled(draw, 200, signal);

  let ancestor = -1;
  /** @param {LiveEvent} event */
  const take = ({ type, timestamp, payload }) => {
    if (type === "ChainReorg") {
      ancestor = payload.ancestor.number;
      history = history.filter((it) => it.block_number <= ancestor);
      snapshot.block_number = Math.min(snapshot.block_number, ancestor);
      return;
    }
    if (type !== "ProtocolStateUpdate") return;
    if (!payload.removed && payload.block_number >= snapshot.block_number) {
      const { block_number, decimal_price: price, readable, tokens, verified } = payload;
      merge(snapshot, payload.state_delta);
      Object.assign(snapshot, { block_number, price, readable, tokens, verified });
    }
    // An update at the ancestor restores the state after a reorg, and is no change of that block.
    if (payload.block_number > Math.max(ancestor, history[0]?.block_number ?? -1)) {
      history = [{ timestamp_ms: timestamp, ...payload }, ...history.slice(0, CHARTED - 1)];
    }
    redraw();
    refreshSoon();
  };
  await subscribe([`protocol.${chain().name}.${known.address}`], signal, read, take);

  /** @param {string | undefined} chosen @param {boolean} isFlipped */
  const variant = (chosen, isFlipped) =>
    href("protocol", id, { interval: chosen, flip: isFlipped ? 1 : null });
  const isFlipped = query.has("flip");
  const tools = snapshot.price
    ? [
        tabs(
          "Interval",
          Object.keys(INTERVALS).map((it) => [it, variant(it, isFlipped), it === interval]),
        ),
        snapshot.tokens.length === 2 && link(variant(interval, !isFlipped), "Invert"),
      ]
    : quiet("In smallest units, because the decimals are not known");
  // With both decimals known and no price, the node has found that the raw ratio is no price.
  const isScaled = snapshot.tokens.filter((it) => it.decimals !== null).length === 2;
  const hasPrices = snapshot.price !== null || (!isScaled && rawPrices(history).length > 0);
  return [top, hasPrices && card("Price", tools, chart), bottom];
}

/** Chooses the longest interval that still gives the known history a few dozen candles.
 * @param {Change[]} history */
function suitableInterval(history) {
  const seconds = ((history[0]?.timestamp_ms ?? 0) - (history.at(-1)?.timestamp_ms ?? 0)) / 1000;
  return Object.keys(INTERVALS).findLast((it) => 24 * INTERVALS[it] <= seconds) ?? "1s";
}

/** @param {Change[]} history @returns {[number, number][]} */
const rawPrices = (history) =>
  history
    .toReversed()
    .filter((it) => it.price !== null)
    .map((it) => [it.block_number, Number(it.price)]);

/** @param {any} it @param {boolean} isInverse @returns {import("../ui/chart.js").Candle} */
function toCandle(it, isInverse) {
  /** @param {string} price */
  const quoted = (price) => (isInverse && Number(price) ? 1 / Number(price) : Number(price));
  const [open, close, ...ends] = [it.open, it.close, it.low, it.high].map(quoted);
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const volume = Number(it.volume?.[isInverse ? 0 : 1] ?? 0);
  const to = href("block", it.last_block);
  return { millis: it.timestamp_ms, open, high, low, close, volume, swaps: it.swaps, href: to };
}

/** @param {Snapshot} it */
function title(it) {
  const filter = href("playground", "", { address: it.contract, topic1: it.market_id });
  const tools = div("tools", html("a", { href: filter, class: "button" }, "Filter its logs"));
  return [
    heading(kindOf(it), protocolName(it), verification(it), tools),
    !it.verified && note("warm", UNVERIFIED),
  ];
}

/** @param {Snapshot} it @param {boolean} isInverse */
function figures(it, isInverse) {
  const entries = readableEntries(it);
  /** @param {[string, Child]} entry */
  const isLarge = ([, value]) => value instanceof Element && value.matches("table, dl");
  const volume = it.total_volume?.some((/** @type {string | null} */ part) => part !== null);
  return [
    tiles([
      Boolean(Number(it.price)) && [
        "Price",
        priceOf(it, isInverse),
        it.tokens.length === 2 && priceOf(it, !isInverse),
      ],
      ...entries.filter((entry) => !isLarge(entry)),
      Boolean(volume) && [
        "Volume",
        amounts(it.total_volume, it.tokens),
        `since block ${count(it.first_block)}`,
      ],
      ["Changed in", blockLink(it.block_number), `first seen in ${count(it.first_block)}`],
    ]),
    entries.filter(isLarge).map(([label, value]) => card(label, null, value)),
  ];
}

/** @param {Token} token */
const tokenFacts = (token) =>
  span(
    "line",
    tokenLink(token),
    quiet(token.decimals === null ? " unknown decimals" : ` ${token.decimals} decimals`),
  );

/** @param {Snapshot} it @param {Schema} schema */
const details = (it, schema) =>
  div(
    "columns",
    card(
      "Identity",
      link(href("address", it.contract), "Its activity"),
      facts([
        ["Family", schema.title],
        ["Name", it.name && span("mono", it.name)],
        ["Contract", copyable(it.contract)],
        ["Market id", it.market_id && copyable(it.market_id)],
        ["Tokens", it.tokens.length > 0 && div("", it.tokens.map(tokenFacts))],
        ["Factory", !it.market_id && it.parent && addressLink(it.parent)],
        ["Proof", it.verified_by && (PROOFS[it.verified_by] ?? words(it.verified_by))],
      ]),
    ),
    card("State", quiet("as the contract holds it"), rawState(it, schema)),
  );

/** @param {Change[]} history @param {Snapshot} it @param {boolean} isInverse */
function changes(history, it, isInverse) {
  const hasTrades = history.some((change) => change.decimal_price);
  const rows = history.slice(0, LISTED).map((change) => {
    const volumes = change.volume && amounts(change.volume, it.tokens);
    const rest = hasTrades
      ? [priceOf({ ...it, price: change.decimal_price }, isInverse), volumes]
      : [quiet(Object.keys(change.state_delta).map(words).join(", "))];
    return [blockLink(change.block_number), time(change.timestamp_ms), ...rest];
  });
  const columns = hasTrades ? ["Price:number", "Volume:number"] : ["Changed:wide"];
  return card("Latest changes", null, table(["Block", "Time", ...columns], rows, "None is kept."));
}
