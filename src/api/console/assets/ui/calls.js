// Shows a transaction's tree of calls.

import { decodeCall } from "../evm/abi.js";
import { methodOf } from "../evm/signatures.js";
import { div, html, span } from "./dom.js";
import { count } from "./format.js";
import { addressLink, coins } from "./links.js";
import { inline } from "./logs.js";
import { pill, quiet } from "./parts.js";

/** Deeper calls are not indented further, or they would leave the screen. */
const MAX_INDENT = 10;

/** Lists a call and all within it, in the order in which they began.
 * @param {Call} call @returns {{call: Call, depth: number}[]} */
export const flattenCalls = (call, depth = 0) => [
  { call, depth },
  ...(call.calls ?? []).flatMap((inner) => flattenCalls(inner, depth + 1)),
];

/** Names the method that an input calls.
 * @param {string} input */
export function methodName(input) {
  if (input.length < 10) return quiet("no call");
  const method = methodOf(input);
  if (!method) return span("mono quiet", input.slice(0, 10));
  return html("span", { class: "method", title: method.text }, method.name);
}

/** @param {{call: Call, depth: number}} entry */
function row({ call, depth }) {
  const method = methodOf(call.input);
  const args = method && decodeCall(method, call.input);
  const isBrief = args?.every(({ type }) => /^(address|bool|u?int\d+)$/.test(type));
  // Delegated code runs as its caller.
  const contract = call.type === "DELEGATECALL" ? call.from : (call.to ?? "");
  const movesValue = call.type !== "DELEGATECALL" && BigInt(call.value ?? 0) > 0n;
  return html(
    "li",
    { "aria-level": depth + 1 },
    Array.from({ length: Math.min(depth, MAX_INDENT) }, () => span("indent")),
    div(
      "arguments",
      span("kind", call.type),
      call.to && addressLink(call.to),
      !call.type.startsWith("CREATE") && call.input.length >= 10 && methodName(call.input),
      args && isBrief && inline(args, contract),
      movesValue && coins(call.value ?? "0"),
      call.error && pill("bad", html("bdi", {}, call.revertReason ?? call.error)),
    ),
    span("quiet gas", `${count(Number(call.gasUsed))} gas`),
  );
}

/** @param {{call: Call, depth: number}[]} calls */
export const callTree = (calls) => html("ol", { class: "calls" }, calls.map(row));
