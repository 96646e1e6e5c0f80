// The protocol browser: a list, and one protocol laid out as its schema says.

import { json, messageOf } from "./api.js";
import { chart, sparkline } from "./chart.js";
import { byId, choice, eachFrame, empty, html, inputById } from "./dom.js";
import { count, figure, short, words } from "./format.js";

/** @typedef {{id: string, label: string, widget: string, group: string}} Field */
/** @typedef {{title: string, layout: string, display_fields: Field[]}} Schema */
/** @typedef {{block_number: number, price: number | null, state_delta: Record<string, any>}} Change */
/** @typedef {{address: string, schema: Schema, state: Record<string, any>, history: Change[]}} Detail */

const LISTED = 300;
const CHARTED = 240;

/** @param {string} name @param {AbortSignal} signal */
export function showProtocols(name, signal) {
  /** @type {{address: string, family: string}[]} */
  let listed = [];
  /** @type {string | undefined} */
  let selected;
  /** @type {Detail | undefined} */
  let detail;
  /** @type {string[]} */
  let changed = [];
  const filter = inputById("protocol-filter");

  const redrawList = eachFrame(() => {
    const wanted = filter.value.trim().toLowerCase().replaceAll(" ", "");
    const rows = listed.filter((it) => `${it.family}${it.address}`.toLowerCase().includes(wanted));
    const row = (/** @type {{address: string, family: string}} */ { address, family }) =>
      html(
        "li",
        {},
        choice(
          address === selected,
          () => select(address),
          html("div", { class: "clip" }, words(family)),
          html("div", { class: "mono quiet" }, short(address)),
        ),
      );
    const none = empty(
      listed.length ? "None of the listed ones matches." : "None has been seen yet.",
      "li",
    );
    byId("protocols").replaceChildren(...(rows.length ? rows.slice(0, LISTED).map(row) : [none]));
  }, signal);
  const redrawDetail = eachFrame(() => {
    if (detail) drawDetail(detail, changed);
    changed = [];
  }, signal);

  /** @param {string} address */
  async function select(address) {
    selected = address;
    redrawList();
    const base = `chain/v1/${name}/protocol/${address}`;
    const paths = ["/schema", "", `/history?order=desc&limit=${CHARTED}`];
    try {
      const [schema, state, history] = await Promise.all(
        paths.map((path) => json(base + path, signal)),
      );
      if (address === selected) detail = { address, schema, state, history: history.reverse() };
      redrawDetail();
    } catch (error) {
      if (signal.aborted || address !== selected) return;
      detail = undefined;
      byId("protocol").replaceChildren(empty(messageOf(error)));
    }
  }

  async function refresh() {
    try {
      listed = await json(`chain/v1/${name}/protocols`, signal);
      const address = selected ?? listed[0]?.address;
      if (address) await select(address);
      else redrawList();
    } catch (error) {
      if (!signal.aborted) byId("protocols").replaceChildren(empty(messageOf(error), "li"));
    }
  }

  /** @param {import("./api.js").LiveEvent} event */
  function take({ type, payload }) {
    if (type === "ProtocolDiscovered" && !listed.some((it) => it.address === payload.address)) {
      listed = [
        { address: payload.address, family: payload.protocol_family },
        ...listed.slice(0, 999),
      ];
      if (selected) redrawList();
      else select(payload.address);
    }
    if (
      type !== "ProtocolStateUpdate" ||
      !detail ||
      payload.address.toLowerCase() !== detail.address.toLowerCase()
    )
      return;
    if (payload.block_number <= detail.state.block_number) return;
    merge(detail.state, { ...payload.state_delta, block_number: payload.block_number });
    detail.history = [...detail.history.slice(1 - CHARTED), payload];
    changed.push(...Object.keys(payload.state_delta));
    redrawDetail();
  }

  const look = () =>
    /^0x[\da-f]{40}$/i.test(filter.value.trim()) ? select(filter.value.trim()) : redrawList();
  filter.addEventListener("input", look, { signal });
  addEventListener("resize", redrawDetail, { signal });
  byId("protocol").replaceChildren();
  return { refresh, take };
}

/** @param {Record<string, any>} state @param {Record<string, any>} delta */
function merge(state, delta) {
  for (const [key, value] of Object.entries(delta)) {
    if (value && state[key] && typeof value === "object") merge(state[key], value);
    else state[key] = value;
  }
}

/** @param {Change[]} history @param {(change: Change) => unknown} pick
 * @returns {import("./chart.js").Point[]} */
const points = (history, pick) =>
  history.filter((it) => pick(it) != null).map((it) => [it.block_number, Number(pick(it))]);

/** @param {Detail} detail @param {string[]} changed */
function drawDetail({ address, schema, state, history }, changed) {
  /** @param {Field} field */
  const entry = ({ id, label, widget }) => {
    const value = state[id];
    if (widget === "BarChart" && value) return [rates(value)];
    const text =
      value === null ? "unknown" : widget === "Text" ? String(value) : figure(Number(value));
    const trend = widget === "Sparkline" && sparkline(points(history, (it) => it.state_delta[id]));
    const shown = html(
      "span",
      { class: changed.includes(id) ? "flash" : "", title: String(value), "data-field": id },
      text,
    );
    return [
      html("dt", {}, label),
      html("dd", { class: value === null ? "quiet" : "" }, shown, trend),
    ];
  };
  const groups = [...new Set(schema.display_fields.map((field) => field.group))].map((group) => {
    const fields = schema.display_fields.filter((field) => field.group === group);
    return html(
      "div",
      { class: "group" },
      html("h4", {}, group),
      html("dl", {}, ...fields.flatMap(entry)),
    );
  });
  const [box, prices] = [byId("protocol"), points(history, (it) => it.price)];
  box.replaceChildren(
    html(
      "div",
      { class: "title" },
      html("h3", {}, schema.title),
      html("span", { class: "mono quiet clip" }, `${address} · block ${count(state.block_number)}`),
    ),
    prices.length
      ? html("div", { class: "chart" }, chart(prices, box.clientWidth - 36, 170))
      : html("br"),
    html("div", { class: `groups ${schema.layout}` }, ...groups),
  );
}

/** Rates are yearly, in units of 10^-27.
 * @param {Record<string, Record<string, string> | null>} reserves */
function rates(reserves) {
  /** @param {string | undefined} ray */
  const bar = (ray) => {
    const percent = Number(ray) / 1e25;
    return html("td", {}, html("meter", { max: 20, value: percent }), `${percent.toFixed(2)}%`);
  };
  const rows = Object.entries(reserves).map(
    ([asset, it]) =>
      it &&
      html(
        "tr",
        {},
        html("td", { title: asset }, short(asset)),
        bar(it.liquidity_rate),
        bar(it.variable_borrow_rate),
      ),
  );
  return html(
    "table",
    {},
    html("tr", {}, ...["Asset", "Supply", "Borrow"].map((it) => html("th", {}, it))),
    ...rows,
  );
}
