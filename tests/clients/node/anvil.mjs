// Runs contracts on anvil, and compares what nodes serve with eth_call. A script that uses it is run as
// node SCRIPT ANVIL_URL ACCOUNT NODE_URL [LATE_NODE_URL]. The late node follows from block 200 on.
import assert from "node:assert/strict";
import {
  createWalletClient,
  encodeDeployData,
  encodeFunctionData,
  http,
  publicActions,
} from "viem";

const [rpc, sender, ...urls] = process.argv.slice(2);
const LATE_START = 200;

export const account = sender;
export const [nodeUrl] = urls;
// A call that was sent twice would mine or reorganize twice.
const transport = http(rpc, { timeout: 55_000, retryCount: 0 });
export const client = createWalletClient({ account, transport }).extend(publicActions);
export const ONE = 10n ** 18n;
export const ZERO = `0x${"0".repeat(40)}`;
export const call = (method, ...params) => client.request({ method, params });
export const transaction = (to, data, value = 0n) => ({
  from: account,
  to,
  data,
  value: `0x${value.toString(16)}`,
  gas: "0x989680",
});

export async function send(to, data, value) {
  const receipt = await call("eth_sendTransactionSync", transaction(to, data, value));
  assert.equal(receipt.status, "0x1", `a call of ${to} with ${data.slice(0, 10)} failed`);
  // The test that runs a script takes an empty line as a sign of life.
  console.log();
  return receipt;
}

export const at = ({ abi }, address) => ({
  address,
  encode: (functionName, ...args) => encodeFunctionData({ abi, functionName, args }),
  read: (functionName, ...args) => client.readContract({ abi, address, functionName, args }),
  write: (functionName, ...args) => send(address, encodeFunctionData({ abi, functionName, args })),
});

export const deploy = async (contract, ...args) =>
  at(contract, (await send(undefined, encodeDeployData({ ...contract, args }))).contractAddress);

/** Deploys tokens, and returns them in the order of their addresses. */
export async function deployTokens(contract, ...symbolsAndDecimals) {
  const tokens = [];
  for (const [symbol, decimals] of symbolsAndDecimals) {
    tokens.push({ ...(await deploy(contract, symbol, decimals)), symbol, decimals });
  }
  return tokens.sort((a, b) => (a.address < b.address ? -1 : 1));
}

const nodes = urls.slice(0, 1);

/** Mines up to the late node's first block. From then on that node is checked too. */
export async function addLateNode() {
  const missing = LATE_START - Number(await call("eth_blockNumber"));
  assert(missing > 0);
  await call("anvil_mine", missing);
  nodes.push(urls[1]);
}

/** Returns, for each node, a function that reads its chain API once its views are at anvil's head. */
export async function settled() {
  const { hash } = await client.getBlock();
  const get = async (url) => (await fetch(url)).json();
  for (const node of nodes) {
    while (`0x${(await get(`${node}/status`)).chains[0].views.position?.hash}` !== hash) {
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  }
  return nodes.map((node) => (path) => get(`${node}/chain/v1/default${path}`));
}

/** Compares served fields with what viem has decoded. A wide number is served as a string. */
export function assertFields(found, expected, label) {
  for (const [name, value] of Object.entries(expected)) {
    const served = typeof value === "bigint" ? String(value) : value;
    assert.deepEqual(found[name], served, `${name} of ${label} in ${JSON.stringify(found)}`);
  }
}

export function assertClose(text, expected) {
  assert(Math.abs(Number(text) / expected - 1) < 1e-9, `${text} is not ${expected}`);
}

/** Runs each step and checks after it. It prints a line for each. */
export async function run(steps, check) {
  for (const step of steps) {
    await step();
    await check(await settled());
    console.log(JSON.stringify("checked"));
  }
}
