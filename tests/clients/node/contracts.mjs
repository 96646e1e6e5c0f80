// The real contracts of Uniswap and PancakeSwap, and the few that a test needs around them, built on OpenZeppelin's.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import solc from "solc";

const require = createRequire(import.meta.url);

const content = `
// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.24;
import "@openzeppelin/contracts/token/ERC20/extensions/ERC4626.sol";

contract Token is ERC20 {
  uint8 private immutable places;
  constructor(string memory symbol, uint8 places_) ERC20("Token", symbol) {
    places = places_;
    _mint(msg.sender, 1e30);
  }
  function decimals() public view override returns (uint8) { return places; }
}

contract Vault is ERC20("Vault", "V"), ERC4626 {
  constructor(IERC20 asset) ERC4626(asset) {}
  function decimals() public view override(ERC20, ERC4626) returns (uint8) { return super.decimals(); }
}

interface Pool {
  function token0() external view returns (IERC20);
  function token1() external view returns (IERC20);
}

// Calls a pool, and pays what its callbacks ask for.
contract Payer {
  function run(address pool, bytes calldata input) external {
    (bool succeeded,) = pool.call(input);
    require(succeeded);
  }
  function uniswapV3MintCallback(uint256 a, uint256 b, bytes calldata) external { pay(int256(a), int256(b)); }
  function uniswapV3SwapCallback(int256 a, int256 b, bytes calldata) external { pay(a, b); }
  function uniswapV3FlashCallback(uint256 a, uint256 b, bytes calldata) external {
    pay(int256(a + 1e18), int256(b + 1e18));
  }
  function pancakeV3MintCallback(uint256 a, uint256 b, bytes calldata) external { pay(int256(a), int256(b)); }
  function pancakeV3SwapCallback(int256 a, int256 b, bytes calldata) external { pay(a, b); }
  function pay(int256 a, int256 b) private {
    if (a > 0) Pool(msg.sender).token0().transfer(msg.sender, uint256(a));
    if (b > 0) Pool(msg.sender).token1().transfer(msg.sender, uint256(b));
  }
}

// PancakeSwap's package has the pool and the factory, but not the contract that deploys the one for the other.
contract Deployer {
  struct Parameters { address factory; address token0; address token1; uint24 fee; int24 spacing; }
  Parameters public parameters;
  address private immutable holder;

  // The test puts the pool's creation code at this address.
  constructor(address holder_) { holder = holder_; }
  function deploy(address factory, address a, address b, uint24 fee, int24 spacing) external returns (address pool) {
    parameters = Parameters(factory, a, b, fee, spacing);
    bytes memory code = holder.code;
    bytes32 salt = keccak256(abi.encode(a, b, fee));
    assembly { pool := create2(0, add(code, 32), mload(code), salt) }
    require(pool != address(0));
  }
}`;

const input = {
  language: "Solidity",
  sources: { own: { content } },
  settings: {
    evmVersion: "cancun",
    outputSelection: { own: { "*": ["abi", "evm.bytecode.object"] } },
  },
};
const read = (path) => ({ contents: readFileSync(require.resolve(path), "utf8") });
const output = JSON.parse(solc.compile(JSON.stringify(input), { import: read }));
if (!output.contracts) throw new Error(JSON.stringify(output.errors));

const built = ({ abi, evm, bytecode }) => ({
  abi,
  bytecode: evm ? `0x${evm.bytecode.object}` : bytecode,
});
const v3 = (name) =>
  built(require(`@uniswap/v3-core/artifacts/contracts/${name}.sol/${name}.json`));
const v2 = (name) => built(require(`@uniswap/v2-core/build/${name}.json`));

const pancake = (name) =>
  built(require(`@pancakeswap/v3-core/artifacts/contracts/${name}.sol/${name}.json`));
const v4 = (name) => {
  const { abi, bytecode } = require(`@uniswap/v4-core/out/${name}.sol/${name}.json`);
  return { abi, bytecode: bytecode.object };
};
const own = (name) => built(output.contracts.own[name]);

export const [Token, Vault, Payer, Deployer] = ["Token", "Vault", "Payer", "Deployer"].map(own);
export const [PancakeFactory, PancakePool] = ["PancakeV3Factory", "PancakeV3Pool"].map(pancake);
export const [V4Manager, V4Swapper, V4Provider, V4Donor] = [
  "PoolManager",
  "PoolSwapTest",
  "PoolModifyLiquidityTest",
  "PoolDonateTest",
].map(v4);
export const [V2Factory, V2Pair] = ["UniswapV2Factory", "UniswapV2Pair"].map(v2);
export const [V3Factory, V3Pool] = ["UniswapV3Factory", "UniswapV3Pool"].map(v3);
