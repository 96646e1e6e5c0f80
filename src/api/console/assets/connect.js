// Snippets that connect each kind of client to this node.

import { byId, choice } from "./dom.js";

const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";

/** @param {string} chain @param {import("./api.js").NodeFacts} node @returns {Record<string, string>} */
function snippets(chain, { grpc_port, tls, auth }) {
  const http = new URL(".", location.href).href.replace(/\/$/, "");
  const grpc = `${location.hostname}:${grpc_port}`;
  const grpcUrl = `${tls ? "https" : "http"}://${grpc}`;
  const header = auth ? ' -H "authorization: Bearer $KEY"' : "";
  const curl = `curl${header}`;
  const rpc = `${http}/rpc/${chain}${auth ? "/$KEY" : ""}`;
  return {
    "JSON-RPC": `# Give this URL to Ponder, Subsquid, viem, ethers, web3.py or cryo. It takes WebSockets too.
RPC_URL="${rpc}"

# Every token transfer in the latest block
curl "$RPC_URL" \\
  -d '{"id": 1, "method": "eth_getLogs", "params": [{"topics": ["${TRANSFER}"]}]}'`,
    "Apibara DNA": `// npm install @apibara/protocol @apibara/evm
import { EvmStream } from "@apibara/evm";
import { createClient, Metadata } from "@apibara/protocol";

const metadata = Metadata({ "x-chain": "${chain}"${auth ? ', authorization: "Bearer " + process.env.KEY' : ""} });
const client = createClient(EvmStream, "${grpcUrl}", { defaultCallOptions: { "*": { metadata } } });
const filter = [{ logs: [{ topics: ["${TRANSFER}"] }] }];
for await (const message of client.streamData({ filter, finality: "accepted" })) {
  console.log(message);
}`,
    Firehose: `grpcurl${tls ? "" : " -plaintext"}${header} -H 'x-chain: ${chain}' -d '{"start_block_num": -10}' \\
  ${grpc} sf.firehose.v2.Stream/Blocks

# Or another blocklog, with a copy of this chain:
blocklog serve --firehose ${grpcUrl} --firehose-chain ${chain}${auth ? ' --firehose-token "$KEY"' : ""}`,
    "Durable Streams": `# Every token transfer, with undo steps
${curl} -N '${http}/v1/stream/chains/${chain}/accepted/logs?offset=now&live=sse&topic0=${TRANSFER}'

# A stream of your own
${curl} -X PUT -H 'content-type: application/json' ${http}/v1/stream/notes
${curl} -H 'content-type: application/json' -d '{"hello": "world"}' ${http}/v1/stream/notes`,
    WebSocket: `const socket = new WebSocket("${http.replace("http", "ws")}/chain/v1/stream${auth ? '?token=" + process.env.KEY' : '"'});
socket.onopen = () =>
  socket.send(JSON.stringify({ action: "subscribe", topics: ["protocol.${chain}.*", "chain.${chain}.*"] }));
socket.onmessage = (message) => console.log(JSON.parse(message.data));`,
    "HTTP and SSE": `${curl} ${http}/chain/v1/${chain}/protocols
${curl} ${http}/chain/v1/${chain}/blocks/recent
${curl} -N '${http}/chain/v1/stream/sse?topics=chain.${chain}.*'
${curl} ${http}/chain/v1/openapi.json`,
  };
}

/** @param {string} chain @param {import("./api.js").NodeFacts} node */
export function showSnippets(chain, node) {
  const all = snippets(chain, node);
  /** @param {string} shown */
  const show = (shown) => {
    byId("clients").replaceChildren(
      ...Object.keys(all).map((name) => choice(name === shown, () => show(name), name)),
    );
    byId("snippet").textContent = all[shown];
  };
  show(Object.keys(all)[0]);
  byId("copy").onclick = () => {
    // Only a secure page has a clipboard, and a selection is the next best thing.
    getSelection()?.selectAllChildren(byId("snippet"));
    navigator.clipboard?.writeText(byId("snippet").textContent ?? "").catch(() => {});
  };
}
