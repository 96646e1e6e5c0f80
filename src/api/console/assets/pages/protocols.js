// Lists the tracked protocols, most recently changed first.

import { remember } from "../client/directory.js";
import { listPage } from "../client/http.js";
import { chainApi } from "../client/status.js";
import { button, div, fill, html } from "../ui/dom.js";
import { count, words } from "../ui/format.js";
import { href } from "../ui/links.js";
import { card, failure, growing, heading, quiet } from "../ui/parts.js";
import { matches, protocolTable } from "../ui/protocols.js";

const NEEDS_DECIMALS = "A price needs both tokens' decimals, from a --token-list or an upstream.";

/** @param {Visit} visit */
export async function protocolsPage({ query, signal }) {
  /** @type {Protocol[]} */
  const all = [];
  /** @type {URLSearchParams | null} */
  let next = new URLSearchParams();
  const [list, total] = [div(""), quiet()];
  const text = html("input", {
    type: "search",
    placeholder: "Token, exchange or address",
    "aria-label": "Filter protocols",
    value: query.get("q"),
  });
  const family = html("select", { "aria-label": "Family" });
  const priced = html("input", { type: "checkbox", checked: query.has("priced") });
  let chosen = query.get("family") ?? "";

  const draw = async () => {
    const found = all
      .filter((it) => matches(it, text.value) && [it.family, ""].includes(chosen))
      .filter((it) => it.price || !priced.checked);
    const whenEmpty = all.length
      ? "None of those that were read matches."
      : "None has been seen yet.";
    const verified = found.filter((it) => it.verified).length;
    fill(total, `${count(verified)} of ${count(found.length)} are verified`);
    const rows = await growing(found, (some) => protocolTable(some, whenEmpty));
    fill(list, rows, next && div("foot", older));
  };
  const read = async () => {
    const page = await listPage(chainApi(`protocols?${next}`), signal);
    next = page.next;
    // One that changes between two pages is on both.
    const seen = new Set(all.map((it) => it.address));
    all.push(...page.entries.filter((it) => !seen.has(it.address)));
    for (const protocol of page.entries) remember(protocol);
    const names = [...new Set([chosen, ...all.map((it) => it.family)])].filter(Boolean).sort();
    const options = names.map((it) => html("option", { value: it }, words(it)));
    fill(family, html("option", { value: "" }, "Every family"), options);
    family.value = chosen;
    await draw();
  };
  const older = button("Read older ones", () =>
    read().catch((error) => list.append(failure(error))),
  );
  for (const control of [text, family, priced]) {
    control.addEventListener("input", () => {
      chosen = family.value;
      const values = { q: text.value, family: chosen, priced: priced.checked ? 1 : null };
      history.replaceState("seen", "", href("protocols", "", values));
      draw();
    });
  }
  await read();
  const chip = html("label", { class: "chip", title: NEEDS_DECIMALS }, priced, "With a price");
  return [heading("", "Protocols", total), card("Recently changed", [text, family, chip], list)];
}
