// Lends on Aave V2 and V3, as anvil.mjs describes. The account plays the part of their configurators.
import { createRequire } from "node:module";
import { formatUnits, getAddress, pad, stringToHex } from "viem";
import {
  account,
  assertFields,
  at,
  call,
  deploy,
  ONE,
  run,
  settled,
  transaction,
  ZERO,
} from "./anvil.mjs";
import { Token } from "./contracts.mjs";

const require = createRequire(import.meta.url);
const RAY = 10n ** 27n;
const RATES = [(8n * RAY) / 10n, RAY / 100n, RAY / 25n, RAY / 2n, RAY / 50n, RAY / 2n];
// Loans up to 80%, liquidation at 85% with a bonus of 5%, 18 decimals, active, borrowable, and a tenth for the treasury.
const CONFIGURATION =
  8000n | (8500n << 16n) | (10_500n << 32n) | (18n << 48n) | (5n << 56n) | (1000n << 64n);
const id = (text) => pad(stringToHex(text), { dir: "right" });

/** Returns a function that deploys one of a package's contracts, after the libraries that it needs. */
function deployer(name) {
  const libraries = new Map();
  const artifact = (file) =>
    require(`${name}/artifacts/${file}/${file.split("/").pop().replace(".sol", ".json")}`);
  return async function build(file, ...args) {
    let { abi, bytecode, linkReferences } = artifact(file);
    for (const [library, names] of Object.entries(linkReferences)) {
      if (!libraries.has(library)) libraries.set(library, (await build(library)).address);
      for (const { start } of Object.values(names).flat()) {
        bytecode =
          bytecode.slice(0, 2 + 2 * start) +
          libraries.get(library).slice(2) +
          bytecode.slice(42 + 2 * start);
      }
    }
    return { ...(await deploy({ abi, bytecode }, ...args)), abi };
  };
}
const part = (path) => `contracts/protocol/${path}.sol`;
const asset = await deploy(Token, "ASSET", 18);

async function addOracle(build, provider) {
  const oracle = await build("contracts/mocks/oracle/PriceOracle.sol");
  await oracle.write("setAssetPrice", asset.address, ONE);
  await provider.write("setPriceOracle", oracle.address);
}

async function v2() {
  const build = deployer("@aave/protocol-v2");
  const provider = await build(part("configuration/LendingPoolAddressesProvider"), "test");
  const code = await build(part("lendingpool/LendingPool"));
  await provider.write("setLendingPoolImpl", code.address);
  await provider.write("setAddress", id("LENDING_POOL_CONFIGURATOR"), account);
  await provider.write(
    "setLendingRateOracle",
    (await build("contracts/mocks/oracle/LendingRateOracle.sol")).address,
  );
  await addOracle(build, provider);
  const pool = at(code, await provider.read("getLendingPool"));
  const parts = [
    await build(part("tokenization/AToken"), pool.address, asset.address, account, "a", "a", ZERO),
    await build(part("tokenization/StableDebtToken"), pool.address, asset.address, "s", "s", ZERO),
    await build(
      part("tokenization/VariableDebtToken"),
      pool.address,
      asset.address,
      "v",
      "v",
      ZERO,
    ),
    await build(part("lendingpool/DefaultReserveInterestRateStrategy"), provider.address, ...RATES),
  ];
  await pool.write("initReserve", asset.address, ...parts.map((it) => it.address));
  await pool.write("setConfiguration", asset.address, CONFIGURATION);
  return { ...pool, family: "AaveV2Market" };
}

async function v3() {
  const build = deployer("@aave/core-v3");
  const provider = await build(part("configuration/PoolAddressesProvider"), "test", account);
  const code = await build(part("pool/Pool"), provider.address);
  await provider.write("setPoolImpl", code.address);
  await provider.write("setAddress", id("POOL_CONFIGURATOR"), account);
  await addOracle(build, provider);
  const pool = at(code, await provider.read("getPool"));
  const parts = [];
  for (const name of ["AToken", "StableDebtToken", "VariableDebtToken"]) {
    const token = await build(part(`tokenization/${name}`), pool.address);
    const treasury = name === "AToken" ? [account] : [];
    await token.write(
      "initialize",
      pool.address,
      ...treasury,
      asset.address,
      ZERO,
      18,
      "t",
      "t",
      "0x",
    );
    parts.push(token);
  }
  parts.push(
    await build(
      part("pool/DefaultReserveInterestRateStrategy"),
      provider.address,
      ...RATES,
      RAY / 100n,
      RAY / 100n,
      RAY / 5n,
    ),
  );
  await pool.write("initReserve", asset.address, ...parts.map((it) => it.address));
  await pool.write("setConfiguration", asset.address, [CONFIGURATION]);
  return { ...pool, family: "AaveV3Market" };
}

const pools = [await v2(), await v3()];
for (const pool of pools) await asset.write("approve", pool.address, RAY);

// A day passes before each operation, so that the indexes grow.
const onPools =
  (name, ...rest) =>
  async () => {
    await call("evm_increaseTime", 86_400);
    for (const pool of pools) await pool.write(name, asset.address, ...rest);
  };

async function check([served]) {
  const key = getAddress(asset.address);
  for (const pool of pools) {
    const reserve = await pool.read("getReserveData", asset.address);
    const found = await served(`/protocol/${pool.address}`);
    const tokens = [{ address: key, symbol: "ASSET", decimals: 18, listed: false }];
    assertFields(found, { family: pool.family, tokens }, pool.address);
    const expected = {
      liquidity_rate: reserve.currentLiquidityRate,
      stable_borrow_rate: reserve.currentStableBorrowRate,
      variable_borrow_rate: reserve.currentVariableBorrowRate,
      liquidity_index: reserve.liquidityIndex,
      variable_borrow_index: reserve.variableBorrowIndex,
    };
    assertFields(found.reserves[key], expected, pool.family);
    const rates = {
      supply_apr: formatUnits(reserve.currentLiquidityRate, 27),
      borrow_apr: formatUnits(reserve.currentVariableBorrowRate, 27),
    };
    assertFields(found.readable.rates[key], rates, pool.family);
  }
}

const other = transaction(
  pools[1].address,
  pools[1].encode("supply", asset.address, 9n * ONE, account, 0),
);
await run(
  [
    onPools("deposit", 1000n * ONE, account, 0),
    onPools("borrow", 500n * ONE, 2n, 0, account),
    onPools("repay", 100n * ONE, 2n, account),
    onPools("withdraw", 50n * ONE, account),
    () => call("anvil_reorg", 3, [[other, 1]]),
    onPools("borrow", 20n * ONE, 2n, 0, account),
  ],
  check,
);
const [served] = await settled();
console.log(JSON.stringify(await served("/protocols")));
