// Streams with npm `@apibara/protocol` and prints each message as a line of JSON.
// Usage: dna.mjs ADDRESS [NUMBER HASH]

import apibara from "@apibara/protocol";
import Long from "long";

const { ChannelCredentials, StreamClient, v1alpha2 } = apibara;
const [url, number, hash] = process.argv.slice(2);

const position = (cursor) => [
  Number(cursor.orderKey),
  Buffer.from(cursor.uniqueKey).toString("hex"),
];

const client = new StreamClient({
  url,
  credentials: ChannelCredentials.createInsecure(),
  clientOptions: { "grpc.enable_http_proxy": 0 },
});
client.configure({
  filter: new Uint8Array(),
  finality: v1alpha2.DataFinality.DATA_STATUS_ACCEPTED,
  cursor: hash && { orderKey: Long.fromString(number), uniqueKey: Buffer.from(hash, "hex") },
});

for await (const { data, invalidate } of client) {
  if (data) {
    const payloads = data.data.map((payload) => Buffer.from(payload).toString("base64"));
    console.log(JSON.stringify({ end: position(data.endCursor), payloads }));
  } else if (invalidate) {
    console.log(JSON.stringify({ invalidate: position(invalidate.cursor) }));
  }
}
