// Runs Subsquid's processor with no database, and prints each log that it is given.
import { Server } from "node:net";
import { EvmBatchProcessor } from "@subsquid/evm-processor";

// Its metrics server has no setting for the interface that it listens on.
const listen = Server.prototype.listen;
Server.prototype.listen = function (_port, ready) {
  return listen.call(this, 0, "127.0.0.1", ready);
};

const [url, address] = process.argv.slice(2);
const database = {
  connect: async () => ({ height: -1, hash: "0x" }),
  transact: (_, work) => work({}),
};

new EvmBatchProcessor()
  .setRpcEndpoint(url)
  .setFinalityConfirmation(0)
  .setBlockRange({ from: 1, to: 4 })
  .setFields({ transaction: { status: true }, trace: { callTo: true } })
  .addLog({ address: [address], transaction: true, transactionTraces: true })
  .run(database, async ({ blocks }) => {
    for (const { data, transaction } of blocks.flatMap((block) => block.logs)) {
      const { from: sender, status, traces } = transaction;
      console.log(
        JSON.stringify({ value: Number(data), sender, status, callee: traces[0].action.to }),
      );
    }
  });
