// The playground's form. Its state is the page's query, so a filter can be shared as a URL.

import { TOPICS } from "../evm/filter.js";
import { knownEvents } from "../evm/signatures.js";
import { div, html, span } from "./dom.js";
import { href } from "./links.js";

/** The groups that are shown at first. The others are folded away. */
const COMMON = ["Tokens", "Uniswap V2", "Uniswap V3"];

/** @param {string} label @param {string} name @param {string} placeholder @param {string} value */
const field = (label, name, placeholder, value) =>
  html(
    "label",
    { class: "field" },
    span("", label),
    html("input", {
      name,
      placeholder,
      value,
      autocomplete: "off",
      autocapitalize: "off",
      spellcheck: "false",
    }),
  );

/** @param {string} group @param {string[]} chosen */
function choices(group, chosen) {
  const texts = new Set(knownEvents.filter((it) => it.group === group).map((it) => it.text));
  const boxes = [...texts].map((value) =>
    html(
      "label",
      { class: "chip", title: value },
      html("input", { type: "checkbox", name: "event", value, checked: chosen.includes(value) }),
      value.split("(")[0],
    ),
  );
  const title = span("quiet", group);
  return html("div", { class: "chips", role: "group", "aria-label": group }, title, div("", boxes));
}

/** @param {URLSearchParams} query */
export function filterForm(query) {
  const chosen = query.getAll("event");
  const own = chosen.filter((text) => !knownEvents.some((it) => it.text === text));
  const rare = [...new Set(knownEvents.map((it) => it.group))].filter((it) => !COMMON.includes(it));
  const isOpen = knownEvents.some((it) => rare.includes(it.group) && chosen.includes(it.text));
  /** @param {string} label @param {string} name @param {string} placeholder */
  const plain = (label, name, placeholder) =>
    field(label, name, placeholder, query.get(name) ?? "");
  const example = "Stored(address indexed owner, uint256 value), or a topic";

  const form = html(
    "form",
    { class: "card padded", "aria-label": "Filter" },
    plain("Contracts", "address", "Addresses, token symbols or pool names. Empty means any"),
    html(
      "fieldset",
      {},
      html("legend", {}, "Events"),
      COMMON.map((group) => choices(group, chosen)),
      html(
        "details",
        { open: isOpen },
        html("summary", {}, "More events"),
        rare.map((group) => choices(group, chosen)),
      ),
    ),
    (own.length ? own : [""]).map((text) => field("Another event", "event", example, text)),
    div(
      "fields",
      TOPICS.map((name, at) => plain(`Topic ${at + 1}`, name, "Any")),
      plain("From block", "from", "First"),
      plain("To block", "to", "Live"),
    ),
    div("row", html("button", { type: "submit", class: "primary" }, "Run")),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const entries = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
    const given = new URLSearchParams(entries.filter(([, value]) => value));
    const to = `${href("playground")}?${given.size ? given : "address="}`;
    if (location.hash === to) dispatchEvent(new HashChangeEvent("hashchange"));
    else location.hash = to;
  });
  return form;
}
