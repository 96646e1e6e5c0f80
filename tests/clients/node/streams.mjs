// Writes a stream with npm `@durable-streams/client` while following it, and prints what came.
// Usage: streams.mjs URL long-poll|sse

import { DurableStream, IdempotentProducer, stream } from "@durable-streams/client";

const [url, live] = process.argv.slice(2);
const handle = await DurableStream.create({ url, contentType: "application/json" });
await handle.append(JSON.stringify({ n: 0, text: " é\n" }));

const reader = await stream({ url, offset: "-1", live });
const following = (async () => {
  const received = [];
  for await (const message of reader.jsonStream()) received.push(message);
  return received;
})();

// Tiny batches, so that several are in flight at once.
const producer = new IdempotentProducer(handle, "writer", { maxBatchBytes: 64, lingerMs: 0 });
for (let n = 1; n < 200; n++) producer.append(JSON.stringify({ n, text: " é\n" }));
await producer.flush();
await producer.close();
console.log(JSON.stringify(await following));
