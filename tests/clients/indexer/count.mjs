// Runs a plain `@apibara/indexer` indexer that asks for every kind of row, and prints running totals.
// Usage: count.mjs ADDRESS

import { EvmStream } from "@apibara/evm";
import { createIndexer, defineIndexer, run } from "@apibara/indexer";
import { internalContext } from "@apibara/indexer/internal/plugins";
import { createClient } from "@apibara/protocol";

const streamUrl = `http://${process.argv[2]}`;
const totals = { transactions: 0, receipts: 0, logs: 0, traces: 0 };
const joins = { includeReceipt: true, includeLogs: true, includeTransactionTrace: true };

const definition = defineIndexer(EvmStream)({
  streamUrl,
  filter: { transactions: [{ transactionStatus: "all", ...joins }] },
  plugins: [internalContext({ indexerName: "test", availableIndexers: ["test"] })],
  async transform({ block }) {
    for (const kind of Object.keys(totals)) {
      totals[kind] += block[kind].length;
    }
    console.log(JSON.stringify(totals));
  },
});

const channelOptions = { "grpc.enable_http_proxy": 0 };
await run(createClient(EvmStream, streamUrl, { channelOptions }), createIndexer(definition));
