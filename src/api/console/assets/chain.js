// The top of the chain, drawn from its journal: accepted blocks, lost forks and the finality line.

import { follow, json, sleep } from "./api.js";
import { byId, eachFrame, empty, svg } from "./dom.js";
import { count } from "./format.js";

/** @typedef {{number: number, hash: string, parent_hash: string, isOrphan: boolean}} Block */

const KEPT = 48;
const SIZE = 20;
const PITCH = 34;
const BASELINE = 88;
const LANE = 30;

/** @param {string} name @param {AbortSignal} signal
 * @returns {(finalized: number | null) => void} Tells it of finality. */
export function showChain(name, signal) {
  /** @type {Map<string, Block>} */
  const blocks = new Map();
  /** @type {number | null} */
  let finalized = null;
  const redraw = eachFrame(() => draw([...blocks.values()], finalized), signal);
  addEventListener("resize", redraw, { signal });

  /** @param {Response} chunk */
  const take = async (chunk) => {
    for (const step of await chunk.json()) {
      if (step.step !== "final") blocks.set(step.hash, { ...step, isOrphan: step.step === "undo" });
    }
    const lowest = [...blocks.values()].sort((a, b) => b.number - a.number).slice(2 * KEPT);
    for (const block of lowest) blocks.delete(block.hash);
    redraw();
  };
  const read = async () => {
    const recent = await json(`chain/v1/${name}/blocks/recent?n=${KEPT}`, signal);
    blocks.clear();
    for (const block of recent)
      blocks.set(block.hash, { ...block, number: block.block_number, isOrphan: false });
    redraw();
    const [path, lowest] = [`chains/${name}/accepted/headers`, recent.at(-1)?.block_number];
    // Blocks that were backfilled are not in the journal.
    await follow(
      path,
      lowest === undefined ? "offset=-1" : `from_block=${lowest}`,
      signal,
      take,
    ).catch(() => follow(path, "offset=now", signal, take));
  };
  (async () => {
    while (!signal.aborted) await read().catch(() => sleep(2000));
  })();
  return (number) => {
    finalized = number;
    redraw();
  };
}

/** @param {Block[]} all @param {number | null} finalized */
function draw(all, finalized) {
  const box = byId("chain");
  if (all.length === 0) return box.replaceChildren(empty("Waiting for the first block."));
  const width = box.clientWidth;
  // A column for each height that has a block, since some chains skip numbers.
  const heights = [...new Set(all.map((block) => block.number))].sort((a, b) => b - a);
  heights.length = Math.min(heights.length, Math.floor((width - 30) / PITCH));
  /** @param {number} number */
  const column = (number) => width - 44 - heights.indexOf(number) * PITCH;
  const shown = all
    .filter((block) => heights.includes(block.number))
    .sort((a, b) => a.number - b.number);
  const head = shown.findLast((block) => !block.isOrphan);

  /** @type {Map<string, {x: number, y: number}>} */
  const places = new Map();
  const picture = svg("svg", {
    width,
    height: box.clientHeight,
    role: "img",
    "aria-label": "The latest blocks",
  });
  for (const block of shown) {
    const [x, parent] = [column(block.number), places.get(block.parent_hash)];
    let y = block.isOrphan ? Math.min(parent?.y ?? BASELINE, BASELINE - LANE) : BASELINE;
    while (y > LANE && [...places.values()].some((other) => other.x === x && other.y === y))
      y -= LANE;
    places.set(block.hash, { x, y });

    const isFinal = finalized !== null && block.number <= finalized;
    const kind = block.isOrphan ? "orphan" : isFinal ? "final" : "accepted";
    const [from, to] = [(parent?.x ?? 0) + SIZE / 2, x - SIZE / 2];
    const isLabelled = !block.isOrphan && block.number % (block.number > 99_999 ? 4 : 2) === 0;
    picture.append(
      svg(
        "g",
        { class: block === head ? `${kind} head` : kind },
        svg("title", {}, `${count(block.number)} ${block.hash}`),
        parent &&
          svg("path", { d: `M${from} ${parent.y}C${to} ${parent.y} ${from} ${y} ${to} ${y}` }),
        svg("rect", { x: to, y: y - SIZE / 2, width: SIZE, height: SIZE, rx: 5 }),
        isLabelled &&
          svg("text", { x, y: BASELINE + 28, "text-anchor": "middle" }, count(block.number)),
      ),
    );
  }
  if (finalized !== null) {
    const top = heights.find((number) => number <= finalized);
    const x = top === undefined ? 12 : column(top) + PITCH / 2;
    const label =
      top === undefined ? { x: x + 6, "text-anchor": "start" } : { x: x - 6, "text-anchor": "end" };
    picture.append(
      svg(
        "g",
        { class: "finality" },
        svg("line", { x1: x, x2: x, y1: 10, y2: BASELINE + 18 }),
        svg("text", { ...label, y: 20 }, `final up to ${count(finalized)}`),
      ),
    );
  }
  box.replaceChildren(picture);
}
