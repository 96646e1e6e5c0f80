// Charts of prices: candles over time with their volume, or a line over blocks.

import { svg } from "./dom.js";
import { count, figure, time } from "./format.js";
import { empty } from "./parts.js";

/** @typedef {{millis: number, open: number, high: number, low: number, close: number,
 *   volume: number, swaps: number, href: string}} Candle */

const [HEIGHT, TOP, BOTTOM, VOLUME_HEIGHT] = [260, 12, 236, 36];
const MIN_PITCH = 7;

/** Makes the axis of prices, and returns where the plot ends and where each price lies.
 * @param {number[]} prices @param {number} width @param {number} bottom */
function axis(prices, width, bottom) {
  const [low, high] = [Math.min(...prices), Math.max(...prices)];
  /** @param {number} price */
  const y = (price) => bottom - (high > low ? (price - low) / (high - low) : 0.5) * (bottom - TOP);
  const levels = high > low ? [0, 1, 2, 3].map((step) => low + (step * (high - low)) / 3) : [low];
  const right = width - 14 - 6.7 * Math.max(...levels.map((it) => figure(it).length));
  const rules = levels.map((price) => [
    svg("line", { class: "rule", x1: 0, x2: right, y1: y(price), y2: y(price) }),
    svg("text", { x: right + 8, y: y(price) + 4 }, figure(price)),
  ]);
  return { y, right, rules };
}

/** @param {string} first @param {string} last @param {number} right */
const ends = (first, last, right) => [
  svg("text", { x: 0, y: HEIGHT - 4 }, first),
  svg("text", { x: right, y: HEIGHT - 4, "text-anchor": "end" }, last),
];

/** Draws as many of the latest candles as fit. An interval with no trade takes no room.
 * @param {Candle[]} all In ascending order. @param {number} width */
export function candleChart(all, width) {
  const candles = all.slice(-Math.floor((width - 100) / MIN_PITCH));
  if (candles.length === 0) return empty("It has not traded in the blocks whose history is kept.");
  const prices = candles.flatMap((it) => [it.low, it.high]);
  const { y, right, rules } = axis(prices, width, BOTTOM - VOLUME_HEIGHT - 10);
  const pitch = right / candles.length;
  const body = Math.min(pitch * 0.7, 28);
  const most = Math.max(...candles.map((it) => it.volume)) || 1;
  const drawn = candles.map((it, at) => {
    const x = right - (candles.length - at - 0.5) * pitch;
    const [top, bar] = [y(Math.max(it.open, it.close)), (it.volume / most) * VOLUME_HEIGHT];
    const height = Math.max(y(Math.min(it.open, it.close)) - top, 1.5);
    const names = /** @type {const} */ (["open", "high", "low", "close", "volume", "swaps"]);
    const lines = [time(it.millis), ...names.map((name) => `${name} ${figure(it[name])}`)];
    return svg(
      "a",
      { class: it.close < it.open ? "candle down" : "candle up", href: it.href, tabindex: -1 },
      svg("title", {}, lines.join("\n")),
      svg("rect", { class: "reach", x: x - pitch / 2, y: 0, width: pitch, height: BOTTOM }),
      svg("line", { x1: x, x2: x, y1: y(it.high), y2: y(it.low) }),
      svg("rect", { x: x - body / 2, y: top, width: body, height, rx: 1 }),
      svg("rect", { class: "volume", x: x - body / 2, y: BOTTOM - bar, width: body, height: bar }),
    );
  });
  const [first, last] = [candles[0], candles[candles.length - 1]].map((it) => time(it.millis));
  const until = last.slice(0, 10) === first.slice(0, 10) ? last.slice(11) : last.slice(0, 10);
  const label = `Candles from ${first} to ${last}`;
  return svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": label },
    rules,
    drawn,
    ends(first.slice(0, 19), until, right),
  );
}

/** @param {[block: number, price: number][]} points In ascending order. @param {number} width */
export function lineChart(points, width) {
  if (points.length < 2) return empty("A chart needs two prices.");
  const prices = points.map(([, price]) => price);
  const { y, right, rules } = axis(prices, width, BOTTOM);
  const [first, last] = [points[0][0], points[points.length - 1][0]];
  const places = points.map(
    ([block, price]) =>
      `${(((block - first) / (last - first)) * right).toFixed(1)} ${y(price).toFixed(1)}`,
  );
  const d = `M${places.join("L")}`;
  return svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": "Price by block" },
    rules,
    svg("path", { class: "area", d: `${d}V${BOTTOM}H0Z` }),
    svg("path", { class: "curve", d }),
    ends(`block ${count(first)}`, count(last), right),
  );
}
