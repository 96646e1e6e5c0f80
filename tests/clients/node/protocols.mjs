// Trades on Uniswap V2 and V3 and in a vault, as anvil.mjs describes. The account's first two contracts
// are the factories.
import assert from "node:assert/strict";
import { parseUnits } from "viem";
import {
  account,
  assertFields,
  at,
  call,
  deploy,
  deployTokens,
  ONE,
  run,
  settled,
  transaction,
} from "./anvil.mjs";
import * as contracts from "./contracts.mjs";

const v2Factory = await deploy(contracts.V2Factory, account);
const v3Factory = await deploy(contracts.V3Factory);
const tokens = await deployTokens(contracts.Token, ["A", 18], ["B", 18]);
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

async function check([served]) {
  const state = ({ address }) => served(`/protocol/${address}`);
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
    assertFields(await state(contract), fields, contract.address);
  }
  // The vault rounds each operation, so the price that one implies may be off in its last digit.
  const gap =
    parseUnits((await state(vault)).share_price, 18) - (await vault.read("convertToAssets", ONE));
  assert(gap >= -1n && gap <= 1n, `the share price is off by ${gap}`);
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
// Takes back the last three steps, and puts another swap in their place.
const other = pool.encode("swap", account, true, 9n * ONE, 2n ** 90n, "0x");
const replacement = transaction(payer.address, payer.encode("run", pool.address, other));
const reorg = () => call("anvil_reorg", 5, [[replacement, 1]]);
await run([() => {}, ...steps, reorg, () => swapV2(3n * ONE)], check);
const [served] = await settled();
console.log(JSON.stringify(await served("/protocols")));
