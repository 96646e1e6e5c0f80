// Reads Durable Streams. A live read uses SSE, which counts as one request for a whole minute.

import { Refusal, request, sleep, untilVisible } from "./http.js";
import { pace } from "./status.js";

/** @param {string} path */
export const streamUrl = (path) => `v1/stream/${path.split("/").map(encodeURIComponent).join("/")}`;

/** Yields each event of an SSE response.
 * @param {Response} response */
async function* events(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (reader) {
    const { value, done } = await reader.read();
    if (done) return;
    const blocks = (rest + value).split("\n\n");
    rest = blocks.pop() ?? "";
    for (const lines of blocks.map((block) => block.split("\n"))) {
      /** @param {string} name */
      const field = (name) =>
        lines
          .filter((line) => line.startsWith(name))
          .map((line) => line.slice(name.length).replace(/^ /, ""))
          .join("\n");
      yield { name: field("event:"), data: field("data:") };
    }
  }
}

/** Follows a stream through outages, until it is closed. A refusal ends it.
 * @param {string} path @param {string} query Where to start, and any filter.
 * @param {AbortSignal} signal
 * @param {(data: string, isBase64: boolean) => void} take It is given "" when there is no news. */
export async function follow(path, query, signal, take) {
  const params = new URLSearchParams(`${query}&live=sse`);
  while (!signal.aborted) {
    const started = Date.now();
    try {
      const response = await request(`${streamUrl(path)}?${params}`, { signal });
      let held = "";
      for await (const { name, data } of events(response)) {
        if (name === "data") held = data;
        if (name !== "control") continue;
        // Data is passed on together with the offset after it, so that none comes twice.
        const control = JSON.parse(data);
        params.set("offset", control.streamNextOffset);
        take(held, response.headers.has("stream-sse-data-encoding"));
        held = "";
        if (control.streamClosed) return;
      }
    } catch (error) {
      if (error instanceof Refusal && error.status < 500) throw error;
    }
    await sleep(started + pace() - Date.now(), signal);
    await untilVisible();
  }
}

/** Follows one of a chain's accepted streams from a block. If that block was backfilled, and so is
 * not in the stream, it starts at the tail.
 * @param {string} path @param {number} from @param {string} filter @param {AbortSignal} signal
 * @param {(messages: any[]) => void} take */
export async function followFrom(path, from, filter, signal, take) {
  let hasBegun = false;
  /** @param {string} start */
  const read = (start) =>
    follow(path, `${start}&${filter}`, signal, (data) => {
      hasBegun = true;
      take(data ? JSON.parse(data) : []);
    });
  await read(`from_block=${from}`).catch((error) => {
    if (hasBegun) throw error;
    return read("offset=now");
  });
}
