// Follows topics of the chain API on a WebSocket.

import { credential, sleep, untilVisible } from "./http.js";
import { pace } from "./status.js";

const MAX_FIRST_WAIT_MILLIS = 3000;

/** Keeps a subscription open, and reads what its events change. Events that come during a read
 * are held until it has ended, so none is missed, although one may repeat what was read. The read is
 * made again whenever events were lost. The promise is that of the first read.
 * @param {string[]} topics @param {AbortSignal} signal
 * @param {() => Promise<void>} read @param {(event: LiveEvent) => void} take */
export async function subscribe(topics, signal, read, take) {
  /** @type {PromiseWithResolvers<void>} */
  const opened = Promise.withResolvers();
  let [work, hasBegun] = [opened.promise.then(read), false];
  const first = work;
  /** @param {() => unknown} step */
  const queue = (step) => {
    work = work.catch(() => {}).then(async () => void (signal.aborted || (await step())));
  };
  const begin = () => {
    hasBegun = true;
    opened.resolve();
  };
  const readAgain = () => queue(() => read().catch(() => {}));

  /** @param {LiveEvent} event */
  const receive = (event) => {
    const isRebuild = event.type === "ChainReorg" && !event.payload.ancestor;
    if (event.type === "Pong" && !hasBegun) begin();
    else if (event.type === "Pong" || event.type === "MessagesDrop" || isRebuild) readAgain();
    else queue(() => take(event));
  };
  // A page must not depend on the socket, which a proxy may refuse.
  sleep(MAX_FIRST_WAIT_MILLIS, signal).then(begin);
  (async () => {
    while (!signal.aborted) {
      await listen(topics, signal, receive);
      begin();
      await sleep(2 * pace(), signal);
      await untilVisible();
    }
  })();
  await first;
}

/** Passes on the events of one socket, until it closes. A `Pong` says that it is subscribed.
 * @param {string[]} topics @param {AbortSignal} signal @param {(event: LiveEvent) => void} receive */
async function listen(topics, signal, receive) {
  const url = new URL("chain/v1/stream", location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const key = credential();
  if (key) url.searchParams.set("token", key);
  const socket = new WebSocket(url);
  const close = () => socket.close();
  signal.addEventListener("abort", close);
  socket.onopen = () => {
    socket.send(JSON.stringify({ action: "subscribe", topics }));
    socket.send(JSON.stringify({ action: "ping" }));
  };
  socket.onmessage = (message) => receive(JSON.parse(message.data));
  await new Promise((resolve) => socket.addEventListener("close", resolve));
  signal.removeEventListener("abort", close);
}
