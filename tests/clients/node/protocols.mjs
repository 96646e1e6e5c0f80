// Trades on anvil, and after each step compares the node's state with eth_call:
// node protocols.mjs ANVIL_URL NODE_URL ACCOUNT. The account's first two contracts are the factories.
import assert from "node:assert/strict";
import {
  createWalletClient,
  encodeDeployData,
  encodeFunctionData,
  http,
  parseUnits,
  publicActions,
} from "viem";
import * as contracts from "./contracts.mjs";

const [rpc, node, account] = process.argv.slice(2);
const client = createWalletClient({ account, transport: http(rpc) }).extend(publicActions);
const ONE = 10n ** 18n;

async function send(to, data) {
  const receipt = await client.request({
    method: "eth_sendTransactionSync",
    params: [{ from: account, to, data, gas: "0x989680" }],
  });
  assert.equal(receipt.status, "0x1");
  return receipt;
}
const at = ({ abi }, address) => ({
  address,
  encode: (functionName, ...args) => encodeFunctionData({ abi, functionName, args }),
  read: (functionName, ...args) => client.readContract({ abi, address, functionName, args }),
  write: (functionName, ...args) => send(address, encodeFunctionData({ abi, functionName, args })),
});
const deploy = async (contract, ...args) =>
  at(contract, (await send(undefined, encodeDeployData({ ...contract, args }))).contractAddress);
const served = async (path) => (await fetch(`${node}${path}`)).json();

const v2Factory = await deploy(contracts.V2Factory, account);
const v3Factory = await deploy(contracts.V3Factory);
const tokens = [await deploy(contracts.Token), await deploy(contracts.Token)];
tokens.sort((a, b) => (a.address < b.address ? -1 : 1));
const both = tokens.map((token) => token.address);
const [payer, vault] = [await deploy(contracts.Payer), await deploy(contracts.Vault, both[0])];
await v2Factory.write("createPair", ...both);
await v3Factory.write("createPool", ...both, 3000);
const pair = at(contracts.V2Pair, await v2Factory.read("getPair", ...both));
const pool = at(contracts.V3Pool, await v3Factory.read("getPool", ...both, 3000));
const onPool = (...call) => payer.write("run", pool.address, pool.encode(...call));
for (const token of tokens) await token.write("transfer", payer.address, 10n ** 27n);
await tokens[0].write("approve", vault.address, 10n ** 27n);
await pool.write("initialize", 2n ** 96n);
await vault.write("deposit", 1000n * ONE, account);

let checks = 0;
async function check() {
  const { hash } = await client.getBlock();
  while (`0x${(await served("/status")).chains[0].views.position?.hash}` !== hash) {
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  const state = ({ address }) => served(`/chain/v1/31337/protocol/${address}`);
  const [[reserve0, reserve1], [price, tick]] = [
    await pair.read("getReserves"),
    await pool.read("slot0"),
  ];
  const expected = [
    [pair, { reserve0, reserve1 }],
    [
      pool,
      {
        tick,
        sqrt_price_x96: price,
        liquidity: await pool.read("liquidity"),
        fee_growth_global_0_x128: await pool.read("feeGrowthGlobal0X128"),
        fee_growth_global_1_x128: await pool.read("feeGrowthGlobal1X128"),
      },
    ],
  ];
  for (const [contract, fields] of expected) {
    const found = await state(contract);
    for (const [name, value] of Object.entries(fields)) {
      assert.equal(
        found[name],
        name === "tick" ? value : String(value),
        `${name} at check ${checks}`,
      );
    }
  }
  // The vault rounds each operation, so the price that one implies may be off in its last digit.
  const gap =
    parseUnits((await state(vault)).share_price, 18) - (await vault.read("convertToAssets", ONE));
  assert(gap >= -1n && gap <= 1n, `the share price is off by ${gap}`);
  checks += 1;
}

const swapV3 = (sellsFirst, amount) =>
  onPool("swap", account, sellsFirst, amount, sellsFirst ? 2n ** 90n : 2n ** 100n, "0x");
async function swapV2(amount) {
  await tokens[0].write("transfer", pair.address, amount);
  await pair.write("swap", 0n, amount / 2n, account, "0x");
}
const steps = [
  async () => {
    for (const token of tokens) await token.write("transfer", pair.address, 1000n * ONE);
    await pair.write("mint", account);
  },
  () => onPool("mint", payer.address, -6000, 6000, 1000n * ONE, "0x"),
  () => onPool("mint", payer.address, 0, 120, 300n * ONE, "0x"),
  () => onPool("mint", payer.address, -600, 0, 500n * ONE, "0x"),
  () => swapV3(true, 5n * ONE),
  () => swapV2(7n * ONE),
  () => onPool("burn", -600, 0, 200n * ONE),
  () => onPool("burn", 0, 120, 100n * ONE),
  () => onPool("flash", payer.address, ONE, ONE, "0x"),
  async () => {
    await tokens[0].write("transfer", vault.address, 77n * ONE);
    await vault.write("withdraw", 100n * ONE, account, account);
  },
  () => swapV3(false, 40n * ONE),
  async () => {
    await pair.write("transfer", pair.address, 100n * ONE);
    await pair.write("burn", account);
  },
];
await check();
for (const step of steps) {
  await step();
  await check();
}

// Takes back the last three steps, and puts another swap in their place.
const other = pool.encode("swap", account, true, 9n * ONE, 2n ** 90n, "0x");
const replacement = {
  from: account,
  to: payer.address,
  data: payer.encode("run", pool.address, other),
  gas: "0x989680",
};
await client.request({ method: "anvil_reorg", params: [5, [[replacement, 1]]] });
await check();
await swapV2(3n * ONE);
await check();
console.log(JSON.stringify({ checks, protocols: await served("/chain/v1/31337/protocols") }));
