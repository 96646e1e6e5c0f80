// Line charts of values by block.

import { empty, svg } from "./dom.js";
import { count, figure } from "./format.js";

/** @typedef {[block: number, value: number]} Point */

/** The path through some points within a box, and their bounds.
 * @param {Point[]} points @param {number} width @param {number} top @param {number} bottom */
function plot(points, width, top, bottom) {
  const values = points.map(([, value]) => value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const [first, last] = [points[0][0], points[points.length - 1][0]];
  const places = points.map(([block, value]) => {
    const share = high > low ? (value - low) / (high - low) : 0.5;
    return `${(((block - first) / (last - first)) * width).toFixed(1)} ${(bottom - share * (bottom - top)).toFixed(1)}`;
  });
  return { d: `M${places.join("L")}`, low, high, first, last };
}

/** @param {Point[]} points */
export function sparkline(points) {
  if (points.length < 2) return null;
  const { d } = plot(points.slice(-40), 64, 2, 14);
  return svg(
    "svg",
    { width: 64, height: 16, "aria-hidden": true },
    svg("path", { class: "curve", d }),
  );
}

/** @param {Point[]} points @param {number} width @param {number} height */
export function chart(points, width, height) {
  if (points.length < 2) return empty("A chart needs two prices.");
  const [right, top, bottom] = [width - 76, 10, height - 20];
  const { d, low, high, first, last } = plot(points, right, top, bottom);
  const rules = [0, 0.5, 1].flatMap((share) => {
    const y = bottom - share * (bottom - top);
    return [
      svg("line", { class: "rule", x1: 0, x2: right, y1: y, y2: y }),
      svg("text", { x: right + 8, y: y + 3 }, figure(low + share * (high - low))),
    ];
  });
  return svg(
    "svg",
    { width, height, role: "img", "aria-label": "Price by block" },
    ...rules,
    svg("path", { class: "area", d: `${d}V${bottom}H0Z` }),
    svg("path", { class: "curve", d }),
    svg("text", { x: 0, y: height - 4 }, `block ${count(first)}`),
    svg(
      "text",
      { x: right / 2, y: height - 4, "text-anchor": "middle" },
      "price, in the smallest units",
    ),
    svg("text", { x: right, y: height - 4, "text-anchor": "end" }, count(last)),
  );
}
