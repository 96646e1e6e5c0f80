import { createConfig } from "ponder";
import { parseAbi } from "viem";

export default createConfig({
  chains: { test: { id: 31337, rpc: process.env.RPC_URL, pollingInterval: 100 } },
  contracts: {
    Store: {
      chain: "test",
      abi: parseAbi(["event Stored(uint256 value)", "function value() view returns (uint256)"]),
      address: process.env.CONTRACT as `0x${string}`,
    },
  },
});
