// Lends on two markets of Morpho Blue, as anvil.mjs describes. The account's first contract is Morpho.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import solc from "solc-0.8.19";
import { encodeAbiParameters, formatUnits, getAddress, keccak256, parseAbiParameters } from "viem";
import {
  account,
  addLateNode,
  assertClose,
  assertFields,
  call,
  deploy,
  ONE,
  run,
  settled,
  transaction,
} from "./anvil.mjs";
import { Token } from "./contracts.mjs";

// The package has only sources. The other contracts have been compiled by now, which is a sign of life.
console.log();
const require = createRequire(import.meta.url);
const read = (path) => readFileSync(require.resolve(`@morpho-org/morpho-blue/src/${path}`), "utf8");
const files = {
  Morpho: "Morpho.sol",
  IrmMock: "mocks/IrmMock.sol",
  OracleMock: "mocks/OracleMock.sol",
};
const input = {
  language: "Solidity",
  sources: Object.fromEntries(Object.values(files).map((path) => [path, { content: read(path) }])),
  settings: {
    optimizer: { enabled: true },
    outputSelection: { "*": { "*": ["abi", "evm.bytecode.object"] } },
  },
};
const output = JSON.parse(
  solc.compile(JSON.stringify(input), { import: (path) => ({ contents: read(path) }) }),
);
if (!output.contracts) throw new Error(JSON.stringify(output.errors));
const [Morpho, Irm, Oracle] = Object.entries(files).map(([name, path]) => {
  const { abi, evm } = output.contracts[path][name];
  return { abi, bytecode: `0x${evm.bytecode.object}` };
});

const morpho = await deploy(Morpho, account);
const [irm, oracle] = [await deploy(Irm), await deploy(Oracle)];
const [loan, collateral] = [await deploy(Token, "LOAN", 6), await deploy(Token, "BACKING", 18)];
for (const token of [loan, collateral]) await token.write("approve", morpho.address, 10n ** 27n);
await morpho.write("enableIrm", irm.address);
await oracle.write("setPrice", 10n ** 36n);
const markets = [(86n * ONE) / 100n, (77n * ONE) / 100n].map((lltv) => [
  loan.address,
  collateral.address,
  oracle.address,
  irm.address,
  lltv,
]);
for (const market of markets) await morpho.write("enableLltv", market[4]);
const idOf = (market) =>
  keccak256(
    encodeAbiParameters(parseAbiParameters("address, address, address, address, uint256"), market),
  );

// A day passes before each operation, so that there is interest.
const onMarkets =
  (name, ...rest) =>
  async () => {
    await call("evm_increaseTime", 86_400);
    for (const market of markets) await morpho.write(name, market, ...rest);
  };

async function check(nodes) {
  for (const market of markets) {
    const [supplied, supplyShares, borrowed, debtShares, , fee] = await morpho.read(
      "market",
      idOf(market),
    );
    const expected = {
      total_supply_assets: supplied,
      total_supply_shares: supplyShares,
      total_borrow_assets: borrowed,
      total_borrow_shares: debtShares,
      interest_fee: fee,
      lltv: market[4],
      oracle: getAddress(oracle.address),
    };
    for (const served of nodes) {
      const found = await served(`/protocol/${idOf(market)}`);
      assertFields(found, expected, idOf(market));
      assertFields(
        found.readable,
        { supplied: formatUnits(supplied, 6), lltv: formatUnits(market[4], 18) },
        "readable",
      );
    }
  }
}

const accrue = onMarkets("accrueInterest");
const other = transaction(
  morpho.address,
  morpho.encode("supply", markets[0], 9n * ONE, 0n, account, "0x"),
);
await run(
  [
    onMarkets("createMarket"),
    onMarkets("supply", 1000n * ONE, 0n, account, "0x"),
    onMarkets("setFee", ONE / 10n),
    onMarkets("supplyCollateral", 1000n * ONE, account, "0x"),
    onMarkets("borrow", 700n * ONE, 0n, account, account),
    async () => {
      await addLateNode();
      await onMarkets("repay", 100n * ONE, 0n, account, "0x")();
    },
    onMarkets("withdraw", 50n * ONE, 0n, account, account),
    () => call("anvil_reorg", 2, [[other, 1]]),
    accrue,
  ],
  check,
);

// The mock's yearly rate is the utilization at the start of the last accrual.
const [supplied, , borrowed] = await morpho.read("market", idOf(markets[0]));
await accrue();
for (const served of await settled()) {
  const { readable } = await served(`/protocol/${idOf(markets[0])}`);
  assertClose(readable.borrow_apr, Number(borrowed) / Number(supplied));
  assertClose(readable.supply_apr, readable.borrow_apr * readable.utilization * 0.9);
}

// All the collateral no longer covers the debt, so the lenders lose the rest.
await oracle.write("setPrice", 10n ** 35n);
await run([onMarkets("liquidate", account, 1000n * ONE, 0n, "0x")], check);
const snapshots = (served) =>
  Promise.all(markets.map((market) => served(`/protocol/${idOf(market)}`)));
console.log(JSON.stringify(await Promise.all((await settled()).map(snapshots))));
