// Runs an `@apibara/indexer` indexer in factory mode and prints what it sees as lines of JSON.
// Each log of the factory announces a contract in the last 20 bytes of its data.
// Usage: factory.mjs ADDRESS FACTORY

import { EvmStream } from "@apibara/evm";
import { createIndexer, defineIndexer, run } from "@apibara/indexer";
import { internalContext } from "@apibara/indexer/internal/plugins";
import { createClient } from "@apibara/protocol";

const [address, factory] = process.argv.slice(2);
const streamUrl = `http://${address}`;
const print = (value) => console.log(JSON.stringify(value));
const joins = {
  includeTransaction: true,
  includeReceipt: true,
  includeTransactionTrace: true,
};

const definition = defineIndexer(EvmStream)({
  streamUrl,
  finality: "accepted",
  filter: { header: "on_data", logs: [{ address: factory }] },
  plugins: [internalContext({ indexerName: "test", availableIndexers: ["test"] })],
  async factory({ block }) {
    const logs = block.logs.map((log) => ({ address: `0x${log.data.slice(-40)}`, ...joins }));
    return { filter: logs.length > 0 ? { logs } : undefined };
  },
  async transform({ block: { header, logs, transactions, receipts } }) {
    if (logs.length > 0) {
      const joined = [transactions.length, receipts.length];
      const from = logs.map((log) => log.address);
      print({ block: header.blockHash, from, joined });
    }
  },
  hooks: {
    "message:invalidate": ({ message }) => print({ invalidate: message.cursor.uniqueKey }),
    "message:finalize": ({ message }) => print({ finalize: message.cursor.uniqueKey }),
  },
});

const channelOptions = { "grpc.enable_http_proxy": 0 };
await run(createClient(EvmStream, streamUrl, { channelOptions }), createIndexer(definition));
