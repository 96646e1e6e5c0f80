// Polls `/status`, and knows which chain the visitor is looking at.

import { credential, json, messageOf, Refusal, sleep, untilVisible } from "./http.js";

const EVM = "sf.ethereum.type.v2.Block";
const changes = new EventTarget();

/** `locked` means that a credential is needed, and `limited` that it may not read `/status`.
 * @type {{access: "connecting" | "open" | "locked" | "limited" | "offline", fault: string,
 *   status: Status | null, chainName: string}} */
export const session = { access: "connecting", fault: "", status: null, chainName: "default" };

/** Returns the chosen chain, if the node has it. */
export const findChain = () => session.status?.chains.find((it) => it.name === session.chainName);

/** Returns the chosen chain as the last poll found it. */
export function chain() {
  const found = findChain();
  if (!found) throw new Refusal(`This node has no chain named ${session.chainName}.`);
  return found;
}

/** A chain with no block yet may still turn out to be EVM.
 * @param {Chain | undefined} it */
export const isEvm = (it) => it !== undefined && (it.payload_type ?? EVM) === EVM;

/** @param {Chain | undefined} it */
export const hasViews = (it) => isEvm(it) && Boolean(it?.views);

/** Returns the path of a route of the chain API.
 * @param {string} route */
export const chainApi = (route) => `chain/v1/${chain().name}/${route}`;

/** Returns the milliseconds between repeats of a request. A guarded node allows 30 requests a
 * minute without a credential, and most of them are left for the visitor's own clicks. */
export function pace() {
  if (session.status?.node.auth === false) return 1000;
  return credential() ? 3000 : 15_000;
}

/** Calls the listener now, and after each poll.
 * @param {() => void} listener @param {AbortSignal} [signal] */
export function onStatus(listener, signal) {
  changes.addEventListener("change", listener, { signal });
  listener();
}

export const announce = () => changes.dispatchEvent(new Event("change"));

/** Polls until the node refuses the credential, since asking again would not change that. */
export async function watchStatus() {
  for (;;) {
    try {
      Object.assign(session, { status: await json("status"), access: "open", fault: "" });
    } catch (error) {
      const status = error instanceof Refusal ? error.status : 0;
      const isLimited = status === 403 && credential();
      session.access = status === 401 ? "locked" : isLimited ? "limited" : "offline";
      session.fault = messageOf(error);
    }
    announce();
    if (session.access === "locked" || session.access === "limited") return;
    await sleep(session.access === "offline" ? 2000 : pace());
    await untilVisible();
  }
}
