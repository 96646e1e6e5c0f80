// Sends 300 messages at 100 a second with the official producer and an API key, and prints "flushed".
// Usage: producer.mjs URL KEY

import { setTimeout as sleep } from "node:timers/promises";
import { DurableStream, IdempotentProducer } from "@durable-streams/client";

const [url, key] = process.argv.slice(2);
const headers = { authorization: `Bearer ${key}` };
const handle = await DurableStream.create({ url, headers, contentType: "application/json" });
const onError = (error) => console.log(JSON.stringify(String(error)));
const producer = new IdempotentProducer(handle, "writer", { onError });
for (let n = 0; n < 300; n++) {
  producer.append(String(n));
  await sleep(10);
}
await producer.flush();
console.log(JSON.stringify("flushed"));
