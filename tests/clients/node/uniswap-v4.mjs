// Trades on three pools of Uniswap V4, as anvil.mjs describes. The account's first contract is the manager.
import { encodeAbiParameters, keccak256, pad, parseAbiParameters, toHex } from "viem";
import {
  account,
  addLateNode,
  assertFields,
  call,
  deploy,
  deployTokens,
  ONE,
  run,
  send,
  settled,
  transaction,
  ZERO,
} from "./anvil.mjs";
import * as contracts from "./contracts.mjs";

const manager = await deploy(contracts.V4Manager, account);
const routers = [];
for (const it of [contracts.V4Swapper, contracts.V4Provider, contracts.V4Donor]) {
  routers.push(await deploy(it, manager.address));
}
const [swapper, provider, donor] = routers;
const tokens = await deployTokens(contracts.Token, ["A", 18], ["B", 18]);
for (const token of tokens) {
  for (const router of routers) await token.write("approve", router.address, 10n ** 27n);
}
const [first, second] = tokens.map((token) => token.address);
const keys = [
  [first, second, 3000, 60, ZERO],
  [ZERO, second, 500, 10, ZERO],
  [first, second, 1234, 30, ZERO],
];
const hash = (types, values) => keccak256(encodeAbiParameters(parseAbiParameters(types), values));
const idOf = (key) => hash("address, address, uint24, int24, address", key);

// The routers give back the coins that they do not need.
const onPools =
  (router, name, ...rest) =>
  async () => {
    for (const key of keys) {
      await send(
        router.address,
        router.encode(name, key, ...rest),
        key[0] === ZERO ? 500n * ONE : 0n,
      );
    }
  };
const provide = (lower, upper, amount) =>
  onPools(provider, "modifyLiquidity", [lower, upper, amount, pad("0x")], "0x");
const order = (sellsFirst, amount) => [
  [sellsFirst, -amount, sellsFirst ? 2n ** 90n : 2n ** 100n],
  [false, false],
  "0x",
];
const swap = (...given) => onPools(swapper, "swap", ...order(...given));

async function check(nodes) {
  for (const id of keys.map(idOf)) {
    const start = BigInt(hash("bytes32, uint256", [id, 6n]));
    const slot = async (offset) =>
      BigInt(await manager.read("extsload", toHex(start + offset, { size: 32 })));
    const packed = await slot(0n);
    const expected = {
      market_id: id,
      tick: Number(BigInt.asIntN(24, packed >> 160n)),
      sqrt_price_x96: BigInt.asUintN(160, packed),
      fee_growth_global_0_x128: await slot(1n),
      fee_growth_global_1_x128: await slot(2n),
      liquidity: await slot(3n),
    };
    for (const served of nodes) assertFields(await served(`/protocol/${id}`), expected, id);
  }
}

const other = transaction(
  swapper.address,
  swapper.encode("swap", keys[0], ...order(true, 9n * ONE)),
);
await run(
  [
    async () => {
      for (const key of keys) await manager.write("initialize", key, 2n ** 96n);
    },
    provide(-6000, 6000, 1000n * ONE),
    provide(-600, 0, 500n * ONE),
    provide(0, 120, 300n * ONE),
    swap(true, 5n * ONE),
    async () => {
      await addLateNode();
      await swap(true, 2n * ONE)();
    },
    provide(-600, 0, -200n * ONE),
    onPools(donor, "donate", ONE, ONE, "0x"),
    swap(false, 40n * ONE),
    () => call("anvil_reorg", 5, [[other, 1]]),
    swap(false, 3n * ONE),
  ],
  check,
);
const snapshots = (served) => Promise.all(keys.map((key) => served(`/protocol/${idOf(key)}`)));
console.log(JSON.stringify(await Promise.all((await settled()).map(snapshots))));
