// The events and methods that the console decodes without being told their signatures.
//
// An amount's name may be followed by the token that it is in: `@self` for the contract itself,
// `@0` or `@1` for a token of the pool or market, or the name of the argument that holds the token.
// `@fungible` is the contract itself if its decimals are known, for methods that other contracts have too.

import { decodeLog, parseSignature } from "./abi.js";

/** @typedef {import("./abi.js").Signature} Signature */

const V3_SWAP = `address indexed sender, address indexed recipient, int256 amount0@0,
  int256 amount1@1, uint160 sqrtPriceX96, uint128 liquidity, int24 tick`;
const TICKS = "address indexed owner, int24 indexed tickLower, int24 indexed tickUpper";
const AMOUNTS = "uint256 amount0@0, uint256 amount1@1";
const MORPHO_IN = "bytes32 indexed id, address indexed caller, address indexed onBehalf";
const MORPHO_OUT = `bytes32 indexed id, address caller, address indexed onBehalf,
  address indexed receiver`;

const EVENTS = {
  Tokens: [
    "Transfer(address indexed from, address indexed to, uint256 value@self)",
    "Transfer(address indexed from, address indexed to, uint256 indexed tokenId)",
    "Approval(address indexed owner, address indexed spender, uint256 value@self)",
    "Approval(address indexed owner, address indexed approved, uint256 indexed tokenId)",
    "ApprovalForAll(address indexed owner, address indexed operator, bool approved)",
    `TransferSingle(address indexed operator, address indexed from, address indexed to,
      uint256 id, uint256 value)`,
    `TransferBatch(address indexed operator, address indexed from, address indexed to,
      uint256[] ids, uint256[] values)`,
  ],
  "Wrapped ether": [
    "Deposit(address indexed to, uint256 value@self)",
    "Withdrawal(address indexed from, uint256 value@self)",
  ],
  "Uniswap V2": [
    `Swap(address indexed sender, uint256 amount0In@0, uint256 amount1In@1, uint256 amount0Out@0,
      uint256 amount1Out@1, address indexed to)`,
    "Sync(uint112 reserve0@0, uint112 reserve1@1)",
    `Mint(address indexed sender, ${AMOUNTS})`,
    `Burn(address indexed sender, ${AMOUNTS}, address indexed to)`,
    "PairCreated(address indexed token0, address indexed token1, address pair, uint256 count)",
  ],
  "Uniswap V3": [
    `Swap(${V3_SWAP})`,
    `Mint(address sender, ${TICKS}, uint128 liquidity, ${AMOUNTS})`,
    `Burn(${TICKS}, uint128 liquidity, ${AMOUNTS})`,
    `Collect(address indexed owner, address recipient, int24 indexed tickLower,
      int24 indexed tickUpper, uint128 amount0@0, uint128 amount1@1)`,
    "Initialize(uint160 sqrtPriceX96, int24 tick)",
    `PoolCreated(address indexed token0, address indexed token1, uint24 indexed fee,
      int24 tickSpacing, address pool)`,
  ],
  "PancakeSwap V3": [`Swap(${V3_SWAP}, uint128 protocolFees0@0, uint128 protocolFees1@1)`],
  "Uniswap V4": [
    `Swap(bytes32 indexed id, address indexed sender, int128 amount0@0, int128 amount1@1,
      uint160 sqrtPriceX96, uint128 liquidity, int24 tick, uint24 fee)`,
    `ModifyLiquidity(bytes32 indexed id, address indexed sender, int24 tickLower, int24 tickUpper,
      int256 liquidityDelta, bytes32 salt)`,
    `Initialize(bytes32 indexed id, address indexed currency0, address indexed currency1, uint24 fee,
      int24 tickSpacing, address hooks, uint160 sqrtPriceX96, int24 tick)`,
  ],
  Vaults: [
    "Deposit(address indexed sender, address indexed owner, uint256 assets@1, uint256 shares@self)",
    `Withdraw(address indexed sender, address indexed receiver, address indexed owner,
      uint256 assets@1, uint256 shares@self)`,
  ],
  Aave: [
    `Supply(address indexed reserve, address user, address indexed onBehalfOf,
      uint256 amount@reserve, uint16 indexed referralCode)`,
    `Withdraw(address indexed reserve, address indexed user, address indexed to,
      uint256 amount@reserve)`,
    `Borrow(address indexed reserve, address user, address indexed onBehalfOf, uint256 amount@reserve,
      uint8 interestRateMode, uint256 borrowRate, uint16 indexed referralCode)`,
    `Repay(address indexed reserve, address indexed user, address indexed repayer,
      uint256 amount@reserve, bool useATokens)`,
    `Deposit(address indexed reserve, address user, address indexed onBehalfOf,
      uint256 amount@reserve, uint16 indexed referral)`,
    `Borrow(address indexed reserve, address user, address indexed onBehalfOf, uint256 amount@reserve,
      uint256 borrowRateMode, uint256 borrowRate, uint16 indexed referral)`,
    `Repay(address indexed reserve, address indexed user, address indexed repayer,
      uint256 amount@reserve)`,
    `LiquidationCall(address indexed collateral, address indexed debt, address indexed user,
      uint256 debtToCover@debt, uint256 seized@collateral, address liquidator, bool receiveAToken)`,
    `ReserveDataUpdated(address indexed reserve, uint256 liquidityRate, uint256 stableBorrowRate,
      uint256 variableBorrowRate, uint256 liquidityIndex, uint256 variableBorrowIndex)`,
  ],
  "Morpho Blue": [
    `Supply(${MORPHO_IN}, uint256 assets@0, uint256 shares)`,
    `Withdraw(${MORPHO_OUT}, uint256 assets@0, uint256 shares)`,
    `Borrow(${MORPHO_OUT}, uint256 assets@0, uint256 shares)`,
    `Repay(${MORPHO_IN}, uint256 assets@0, uint256 shares)`,
    `SupplyCollateral(${MORPHO_IN}, uint256 assets@1)`,
    `WithdrawCollateral(${MORPHO_OUT}, uint256 assets@1)`,
    `Liquidate(bytes32 indexed id, address indexed caller, address indexed borrower,
      uint256 repaidAssets@0, uint256 repaidShares, uint256 seizedAssets@1, uint256 badDebtAssets@0,
      uint256 badDebtShares)`,
    "AccrueInterest(bytes32 indexed id, uint256 borrowRate, uint256 interest@0, uint256 feeShares)",
  ],
  Administration: [
    "OwnershipTransferred(address indexed previousOwner, address indexed newOwner)",
    "Upgraded(address indexed implementation)",
    "RoleGranted(bytes32 indexed role, address indexed account, address indexed sender)",
    "RoleRevoked(bytes32 indexed role, address indexed account, address indexed sender)",
  ],
};

const ROUTE = "address[] path, address to, uint256 deadline";
const SUFFIXES = ["", "SupportingFeeOnTransferTokens"];

const METHODS = [
  "transfer(address to, uint256 value@fungible)",
  "transferFrom(address from, address to, uint256 value@fungible)",
  "approve(address spender, uint256 value@fungible)",
  "balanceOf(address owner)",
  "allowance(address owner, address spender)",
  "totalSupply()",
  "decimals()",
  "safeTransferFrom(address from, address to, uint256 tokenId)",
  "setApprovalForAll(address operator, bool approved)",
  "deposit()",
  "withdraw(uint256 value@fungible)",
  "mint(uint256 amount)",
  "claim()",
  "multicall(bytes[] calls)",
  "multicall(uint256 deadline, bytes[] calls)",
  "execute(bytes commands, bytes[] inputs)",
  "execute(bytes commands, bytes[] inputs, uint256 deadline)",
  "getReserves()",
  "slot0()",
  "token0()",
  "token1()",
  "swap(uint256 amount0Out@0, uint256 amount1Out@1, address to, bytes data)",
  "swap(address recipient, bool zeroForOne, int256 amount, uint160 priceLimit, bytes data)",
  "uniswapV3SwapCallback(int256 amount0, int256 amount1, bytes data)",
  `exactInputSingle((address tokenIn, address tokenOut, uint24 fee, address recipient,
    uint256 deadline, uint256 amountIn, uint256 amountOutMin, uint160 priceLimit) params)`,
  `swapETHForExactTokens(uint256 amountOut, ${ROUTE})`,
  ...SUFFIXES.flatMap((suffix) => [
    `swapExactETHForTokens${suffix}(uint256 amountOutMin, ${ROUTE})`,
    `swapExactTokensForETH${suffix}(uint256 amountIn, uint256 amountOutMin, ${ROUTE})`,
    `swapExactTokensForTokens${suffix}(uint256 amountIn, uint256 amountOutMin, ${ROUTE})`,
  ]),
];

/** @param {string} source */
const parse = (source) => /** @type {Signature} */ (parseSignature(source));

export const knownEvents = Object.entries(EVENTS).flatMap(([group, sources]) =>
  sources.map((source) => ({ ...parse(source), group })),
);
const methods = new Map(METHODS.map(parse).map((it) => [it.hash.slice(0, 10), it]));

/** @param {string} input */
export const methodOf = (input) => methods.get(input.slice(0, 10));

/** Decodes a log by the first signature that fits it.
 * @param {Log} log @param {Signature[]} own Signatures to try after the known ones. */
export function decode(log, own = []) {
  for (const event of [...knownEvents, ...own]) {
    const args = event.hash === log.topics[0] && decodeLog(event, log);
    if (args) return { event, args };
  }
  return null;
}
