// Writes a filter of logs as code for each kind of client. A filter holds nothing but hex digits by
// now, so no text of a shared URL reaches a snippet.

import { quantity } from "../client/rpc.js";
import { namedLists, rpcFilter, streamQuery } from "../evm/filter.js";
import { checksummed } from "../evm/keccak.js";
import { endpoints, PRINT_DNA } from "./node.js";

/** Indents JSON, but keeps a list of one value on its line.
 * @param {unknown} value */
const pretty = (value, indent = 2) =>
  JSON.stringify(value, null, indent).replace(/\[\s+("\w+")\s+\]/g, "[$1]");

/** @param {string} hex */
const base64 = (hex) =>
  btoa(hex.slice(2).replace(/../g, (byte) => String.fromCharCode(Number(`0x${byte}`))));

/** An entry of a DNA filter has one value in each place, so there is one for each combination.
 * @param {LogFilter} filter */
function dnaEntries({ addresses, topics }) {
  /** @type {(string | null)[][]} */
  let combinations = [[]];
  for (const values of [addresses, ...topics]) {
    const options = values.length ? values : [null];
    if (combinations.length * options.length > 1000) return null;
    combinations = combinations.flatMap((start) => options.map((it) => [...start, it]));
  }
  return combinations.map(([address, ...rest]) => ({ ...(address && { address }), topics: rest }));
}

/** @param {LogFilter} filter @param {Span} range The blocks that a read of history asks for.
 * @returns {Record<string, string>} */
export function filterSnippets(filter, [first, last]) {
  const { chain, auth, http, grpc, bearer, grpcurl, dna, curl } = endpoints();
  const url = `${http}/rpc/${chain}`;
  const jsUrl = auth ? `"${url}/" + process.env.KEY` : `"${url}"`;
  const params = { ...rpcFilter(filter), fromBlock: quantity(first), toBlock: quantity(last) };
  const numbered = { ...rpcFilter(filter), fromBlock: first, toBlock: last };
  // web3.py refuses an address without its checksum.
  const python = { ...numbered, address: numbered.address?.map(checksummed) };
  const query = streamQuery(filter);
  const stream = `${http}/v1/stream/chains/${chain}/accepted/logs`;
  const entries = dnaEntries(filter);
  const cursor = first ? `, startingCursor: { orderKey: ${first - 1}n }` : "";
  const transform = {
    "@type": "type.googleapis.com/sf.ethereum.transform.v1.CombinedFilter",
    log_filters: [
      { addresses: filter.addresses.map(base64), event_signatures: filter.topics[0]?.map(base64) },
    ],
  };
  const isNarrow = filter.addresses.length > 0 || filter.topics[0]?.length > 0;
  const firehose = { start_block_num: first, transforms: isNarrow ? [transform] : [] };
  const flags = namedLists(filter).flatMap(({ name, values }) =>
    values.map((value) => ` \\\n  --${name} ${value}`),
  );
  return {
    curl: `# History, over JSON-RPC
${curl} ${url} -d '${pretty({ jsonrpc: "2.0", id: 1, method: "eth_getLogs", params: [params] })}'

# Live, with undo steps
${curl} -N '${stream}?offset=now&live=sse${query && `&${query}`}'`,
    viem: `// npm install viem
import { createPublicClient, http } from "viem";

const client = createPublicClient({ transport: http(${jsUrl}) });
const filter = ${pretty(params)};
for (const log of await client.request({ method: "eth_getLogs", params: [filter] })) {
  console.log(log);
}`,
    ethers: `// npm install ethers
import { JsonRpcProvider } from "ethers";

const provider = new JsonRpcProvider(${jsUrl});
const filter = ${pretty(numbered)};
for (const log of await provider.getLogs(filter)) {
  console.log(log);
}`,
    "web3.py": `# pip install web3
${auth ? "import os\n\n" : ""}from web3 import Web3

web3 = Web3(Web3.HTTPProvider(${auth ? `"${url}/" + os.environ["KEY"]` : `"${url}"`}))
query = ${pretty(python, 4).replaceAll("null", "None")}
for log in web3.eth.get_logs(query):
    print(log)`,
    "Apibara DNA": entries
      ? `${dna}
const filter = [{ logs: ${pretty(entries)} }];
const request = { filter, finality: "accepted"${cursor} };
for await (const message of client.streamData(request)) {
${PRINT_DNA}
}`
      : "// DNA needs an entry for each combination of values, and this filter has over 1,000.",
    "Durable Streams": `// npm install @durable-streams/client
import { stream } from "@durable-streams/client";

// Each message is a log, or the undo step of an orphaned block. Save the offset to resume from it.
const response = await stream({
  url: "${stream}${query && `?${query}`}",${bearer && `\n  headers: { ${bearer} },`}
  offset: "now",
  live: "sse",
});
for await (const message of response.jsonStream()) {
  console.log(message);
}`,
    Firehose: `# It sends blocks with the transactions that match by address and by first topic.
${grpcurl} -d '${pretty(firehose)}' \\
  ${grpc} sf.firehose.v2.Stream/Blocks`,
    "blocklog tail": `${flags.length ? "" : "# With no contract and no event, this prints blocks.\n"}blocklog tail --url ${http} --chain ${chain}${auth ? ' --token "$KEY"' : ""} --json${flags.join("")}`,
  };
}
