// Reads a contract's history and state with ethers and viem, and then prints its new events.
import { Contract, JsonRpcProvider, WebSocketProvider } from "ethers";
import { createPublicClient, http, parseAbi, webSocket } from "viem";

const [url, address] = process.argv.slice(2);
const socketUrl = url.replace("http", "ws");
const abi = ["event Stored(uint256 value)", "function value() view returns (uint256)"];
const print = (line) => console.log(JSON.stringify(line));
const watchers = [];

for (const [client, provider] of [
  ["ethers http", new JsonRpcProvider(url, undefined, { pollingInterval: 50 })],
  ["ethers ws", new WebSocketProvider(socketUrl)],
]) {
  const contract = new Contract(address, abi, provider);
  const [events, state] = await Promise.all([contract.queryFilter("Stored"), contract.value()]);
  const block = await provider.getBlock(events.at(-1).blockHash, true);
  const [transaction] = block.prefetchedTransactions;
  print({
    client,
    history: events.map((event) => Number(event.args.value)),
    state: Number(state),
    sender: transaction.from.toLowerCase(),
    receipt: (await provider.getTransactionReceipt(transaction.hash)).blockNumber,
  });
  watchers.push(() => contract.on("Stored", (value) => print({ client, live: Number(value) })));
}

for (const [client, transport] of [
  ["viem http", http(url, { batch: true })],
  ["viem ws", webSocket(socketUrl)],
]) {
  const reader = createPublicClient({ transport, pollingInterval: 50 });
  const contract = { address, abi: parseAbi(abi) };
  const [events, state] = await Promise.all([
    reader.getContractEvents({ ...contract, fromBlock: 0n }),
    reader.readContract({ ...contract, functionName: "value" }),
  ]);
  const hash = events.at(-1).transactionHash;
  print({
    client,
    history: events.map((event) => Number(event.args.value)),
    state: Number(state),
    sender: (await reader.getTransaction({ hash })).from,
    receipt: Number((await reader.getTransactionReceipt({ hash })).blockNumber),
  });
  const onLogs = ([log]) => print({ client, live: Number(log.args.value) });
  watchers.push(() => reader.watchContractEvent({ ...contract, onLogs }));
}

for (const watch of watchers) await watch();
