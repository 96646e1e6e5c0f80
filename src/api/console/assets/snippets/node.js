// Snippets that connect each kind of client to this node.

import { findChain, hasViews, isEvm, session } from "../client/status.js";

const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";

/** The library decodes a field only when it is read, so a whole message would print as bytes. */
export const PRINT_DNA = `  if (message._tag === "invalidate") console.log("back to", message.invalidate.cursor.orderKey);
  if (message._tag !== "data") continue;
  for (const log of message.data.data[0]?.logs ?? []) {
    console.log("block", message.data.endCursor.orderKey, log.address, log.topics, log.data);
  }`;

/** Returns the node's addresses as a client outside the browser needs them. A key is never put into
 * a snippet, which reads it from the variable `KEY`. */
export function endpoints() {
  const { grpc_port, tls, auth } = /** @type {Status} */ (session.status).node;
  const chain = findChain()?.name ?? "default";
  const http = new URL(".", location.href).href.replace(/\/$/, "");
  const grpc = `${location.hostname}:${grpc_port}`;
  const grpcUrl = `${tls ? "https" : "http"}://${grpc}`;
  const header = auth ? ' -H "authorization: Bearer $KEY"' : "";
  const bearer = auth ? 'authorization: "Bearer " + process.env.KEY' : "";
  const grpcurl = `grpcurl${tls ? "" : " -plaintext"}${header} -H 'x-chain: ${chain}'`;
  const dna = `// npm install @apibara/protocol @apibara/evm
import { EvmStream } from "@apibara/evm";
import { createClient, Metadata } from "@apibara/protocol";

const metadata = Metadata({ "x-chain": "${chain}"${bearer && `, ${bearer}`} });
const client = createClient(EvmStream, "${grpcUrl}", { defaultCallOptions: { "*": { metadata } } });`;
  return { chain, auth, http, grpc, grpcUrl, bearer, grpcurl, dna, curl: `curl${header}` };
}

/** @returns {Record<string, string>} */
export function nodeSnippets() {
  const { chain, auth, http, grpc, grpcUrl, grpcurl, dna, curl } = endpoints();
  const [evm, views] = [isEvm(findChain()), hasViews(findChain())];
  const streams = `${http}/v1/stream`;
  const followed = evm
    ? `# Every token transfer, with undo steps
${curl} -N '${streams}/chains/${chain}/accepted/logs?offset=now&live=sse&topic0=${TRANSFER}'`
    : `# Every header, with undo steps
${curl} -N '${streams}/chains/${chain}/accepted/headers?offset=now&live=sse'`;
  const topics = views ? `"protocol.${chain}.*", "chain.${chain}.*"` : `"chain.${chain}.blocks"`;
  const socket = `"${http.replace("http", "ws")}/chain/v1/stream${auth ? '?token=" + process.env.KEY' : '"'}`;
  const all = {
    "JSON-RPC":
      evm &&
      `# Give this URL to Ponder, Subsquid, viem, ethers, web3.py or cryo. It takes WebSockets too.
RPC_URL="${http}/rpc/${chain}${auth ? "/$KEY" : ""}"

# Every token transfer in the latest block
curl "$RPC_URL" \\
  -d '{"id": 1, "method": "eth_getLogs", "params": [{"topics": ["${TRANSFER}"]}]}'`,
    "Apibara DNA":
      evm &&
      `${dna}
const filter = [{ logs: [{ topics: ["${TRANSFER}"] }] }];
for await (const message of client.streamData({ filter, finality: "accepted" })) {
${PRINT_DNA}
}`,
    Firehose: `${grpcurl} -d '{"start_block_num": -10}' \\
  ${grpc} sf.firehose.v2.Stream/Blocks

# Or another blocklog, with a copy of this chain:
blocklog serve --firehose ${grpcUrl} --firehose-chain ${chain}${auth ? ' --firehose-token "$KEY"' : ""}`,
    "Durable Streams": `${followed}

# A stream of your own
${curl} -X PUT -H 'content-type: application/json' ${streams}/notes
${curl} -H 'content-type: application/json' -d '{"hello": "world"}' ${streams}/notes`,
    WebSocket: `const socket = new WebSocket(${socket});
socket.onopen = () =>
  socket.send(JSON.stringify({ action: "subscribe", topics: [${topics}] }));
socket.onmessage = (message) => console.log(JSON.parse(message.data));`,
    "HTTP and SSE": `${views ? `${curl} ${http}/chain/v1/${chain}/protocols\n` : ""}${curl} ${http}/chain/v1/${chain}/blocks/recent
${curl} -N '${http}/chain/v1/stream/sse?topics=chain.${chain}.*'
${curl} ${http}/chain/v1/openapi.json`,
  };
  return Object.fromEntries(
    Object.entries(all).flatMap(([name, text]) => (text ? [[name, text]] : [])),
  );
}
