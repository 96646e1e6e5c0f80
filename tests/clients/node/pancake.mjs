// Trades on two pools of PancakeSwap V3, as anvil.mjs describes. One is from the account's first contract,
// which is a factory. The other is from the address of PancakeSwap's own deployer, and nobody announces it.
import assert from "node:assert/strict";
import {
  encodeAbiParameters,
  getAddress,
  getContractAddress,
  keccak256,
  parseAbiParameters,
} from "viem";
import {
  account,
  addLateNode,
  assertClose,
  assertFields,
  at,
  call,
  client,
  deploy,
  deployTokens,
  nodeUrl,
  ONE,
  run,
  settled,
  transaction,
} from "./anvil.mjs";
import { arrive, assertSound, withConsole } from "./browser.mjs";
import * as contracts from "./contracts.mjs";

const DEPLOYER = "0x41ff9AA7e16B8B1a8a8dc4f0eFacd93D02d071c9";
const HOLDER = "0x00000000000000000000000000000000000c0de0";

const factory = await deploy(
  contracts.PancakeFactory,
  getContractAddress({ from: account, nonce: 1n }),
);
const deployer = await deploy(contracts.Deployer, HOLDER);
const tokens = await deployTokens(contracts.Token, ["<b>bold</b>", 6], ["USDC", 18]);
const both = tokens.map((token) => token.address);
const payer = await deploy(contracts.Payer);
for (const token of tokens) await token.write("transfer", payer.address, 10n ** 27n);
await call("anvil_setCode", HOLDER, contracts.PancakePool.bytecode);
await call("anvil_setCode", DEPLOYER, await client.getCode(deployer));

await factory.write("createPool", ...both, 2500);
await at(contracts.Deployer, DEPLOYER).write("deploy", factory.address, ...both, 500, 10);
const salt = keccak256(
  encodeAbiParameters(parseAbiParameters("address, address, uint24"), [...both, 500]),
);
const { bytecode } = contracts.PancakePool;
const pools = [
  await factory.read("getPool", ...both, 2500),
  getContractAddress({ opcode: "CREATE2", from: DEPLOYER, salt, bytecode }),
].map((address) => at(contracts.PancakePool, address));
const onPools =
  (...input) =>
  async () => {
    for (const pool of pools) await payer.write("run", pool.address, pool.encode(...input));
  };
const swap = (sellsFirst, amount) => [
  "swap",
  account,
  sellsFirst,
  amount,
  sellsFirst ? 2n ** 90n : 2n ** 100n,
  "0x",
];

async function check(nodes) {
  for (const pool of pools) {
    const [price, tick] = await pool.read("slot0");
    const expected = {
      tick,
      sqrt_price_x96: price,
      liquidity: await pool.read("liquidity"),
      fee_growth_global_0_x128: await pool.read("feeGrowthGlobal0X128"),
      fee_growth_global_1_x128: await pool.read("feeGrowthGlobal1X128"),
    };
    for (const served of nodes) {
      const found = await served(`/protocol/${pool.address}`);
      assertFields(found, expected, pool.address);
      assert.deepEqual(
        found.tokens.map((it) => it.address),
        both.map((it) => getAddress(it)),
      );
      assertClose(
        found.price,
        (Number(price) / 2 ** 96) ** 2 * 10 ** (tokens[0].decimals - tokens[1].decimals),
      );
    }
    // These are the slots from which extended blocks give the same fields.
    for (const [slot, name] of [
      [2, "fee_growth_global_0_x128"],
      [3, "fee_growth_global_1_x128"],
      [5, "liquidity"],
    ]) {
      assert.equal(
        BigInt(await call("eth_getStorageAt", pool.address, `0x${slot}`, "latest")),
        expected[name],
      );
    }
  }
}

const other = payer.encode("run", pools[1].address, pools[1].encode(...swap(true, 9n * ONE)));
await run(
  [
    onPools("initialize", 2n ** 96n),
    onPools("mint", payer.address, -6000, 6000, 1000n * ONE, "0x"),
    onPools("mint", payer.address, -600, 0, 500n * ONE, "0x"),
    onPools(...swap(true, 5n * ONE)),
    async () => {
      await addLateNode();
      await onPools(...swap(true, 2n * ONE))();
    },
    onPools("burn", -600, 0, 200n * ONE),
    onPools("collect", account, -600, 0, ONE, ONE),
    onPools(...swap(false, 40n * ONE)),
    () => call("anvil_reorg", 3, [[transaction(payer.address, other), 1]]),
    onPools(...swap(false, 3n * ONE)),
  ],
  check,
);

// These symbols come from the contracts, and from no list.
await withConsole(`${nodeUrl}/#/default/protocol/${pools[1].address}`, {}, async (page) => {
  await arrive(page, "<b>bold</b>");
  await arrive(page, /USDC\s*unlisted/);
  await assertSound(page);
});
const snapshots = (served) => Promise.all(pools.map((pool) => served(`/protocol/${pool.address}`)));
console.log(JSON.stringify(await Promise.all((await settled()).map(snapshots))));
