//! Uniswap V2 pairs and their forks. Forks keep reserves in differing slots, so only `Sync` is used.

use alloy_primitives::{Address, B256, U256, address, b256, keccak256};
use alloy_sol_types::{SolCall, SolEvent, sol};
use serde_json::{Value, json};

use crate::views::{
    family::{chains::*, *},
    log::{self, Log},
    state::{State, ratio, read_wide, set, wide},
    tokens::Token,
    units,
};

sol! {
    event PairCreated(address indexed token0, address indexed token1, address pair, uint256 count);
    event Sync(uint112 reserve0, uint112 reserve1);
    event Swap(
        address indexed sender, uint256 amount0_in, uint256 amount1_in,
        uint256 amount0_out, uint256 amount1_out, address indexed to
    );

    function token0() returns (address);
    function token1() returns (address);
}

pub const FAMILY: &dyn Family = &Pair;
const RESERVES: [&str; 2] = ["reserve0", "reserve1"];
/// A swap's price may be this far from its reserves', which leaves room for a fork's fee.
const PRICE_TOLERANCE: f64 = 0.03;
/// Rounding decides the price of a swap of fewer smallest units than this.
const MIN_AMOUNT: f64 = 1000.0;

const fn code(hash: B256, fee: u32) -> Code {
    Code { deployer: None, hash, fee: Some(fee) }
}

const fn uniswap(chain_ids: &'static [u64], address: Address) -> Deployment {
    let hash = b256!("96e8ac4277198ff8b6f785478aa9a39f403cb768dd02cbee326c3e7da348845f");
    Deployment::factory("Uniswap V2", chain_ids, address, code(hash, 3000))
}

const fn sushi(chain_ids: &'static [u64], address: Address) -> Deployment {
    let hash = b256!("e18a34eb0e04b04f7a0ac29a6e80748dca96319b42c54d679cb821dca90c6303");
    Deployment::factory("SushiSwap V2", chain_ids, address, code(hash, 3000))
}

const fn pancake(chain_ids: &'static [u64], address: Address, hash: B256) -> Deployment {
    Deployment::factory("PancakeSwap V2", chain_ids, address, code(hash, 2500))
}

const PANCAKE_BSC: B256 = b256!("00fb7f630766e6a796048ea87d01acd3068e8ff67d078148a3fa3f4a84f69bd5");
const PANCAKE: B256 = b256!("57224589c67f3f30a6b0d7a1b54cf3153ab84563bc609ef41dfb34f8b2974d2d");

static ABOUT: About = About {
    name: "UniswapV2Pair",
    slug: "uniswap_v2",
    title: "Uniswap V2 pair",
    layout: Layout::TwoColumn,
    fields: &[
        field(RESERVES[0], "Reserve of token 0", Widget::Sparkline, "Reserves"),
        field(RESERVES[1], "Reserve of token 1", Widget::Sparkline, "Reserves"),
    ],
    events: &[PairCreated::SIGNATURE_HASH, Sync::SIGNATURE_HASH, Swap::SIGNATURE_HASH],
    deployments: &[
        uniswap(&[ETHEREUM], address!("5C69bEe701ef814a2B6a3EDD4B1652CB9cc5aA6f")),
        uniswap(&[OPTIMISM], address!("0c3c1c532F1e39EdF36BE9Fe0bE1410313E074Bf")),
        uniswap(&[BSC, BASE], address!("8909Dc15e40173Ff4699343b6eB8132c65e18eC6")),
        uniswap(&[POLYGON], address!("9e5A52f57b3038F1B8EeE45F28b3C1967e22799C")),
        uniswap(&[ARBITRUM], address!("f1D7CC64Fb4452F05c498126312eBE29f30Fbcf9")),
        sushi(&[ETHEREUM], address!("C0AEe478e3658e2610c5F7A4A2E1777cE9e4f2Ac")),
        sushi(&[OPTIMISM], address!("fbc12984689e5f15626bad03ad60160fe98b303c")),
        sushi(&[BSC, POLYGON, ARBITRUM], address!("c35dadb65012ec5796536bd9864ed8773abc74c4")),
        sushi(&[BASE], address!("71524b4f93c58fcbf659783284e38825f0622859")),
        pancake(&[ETHEREUM], address!("1097053Fd2ea711dad45caCcc45EfF7548fCB362"), PANCAKE),
        pancake(&[BSC], address!("cA143Ce32Fe78f1f7019d7d551a6402fC5350c73"), PANCAKE_BSC),
        pancake(&[BASE, ARBITRUM], address!("02a84c1b3BBD7401a5f7fa98a384EBC70bB5749E"), PANCAKE),
    ],
};

struct Pair;

impl Family for Pair {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Sync>()
    }

    fn created(&self, log: Log) -> Option<Created> {
        let event = log.decode::<PairCreated>()?;
        let fields = RESERVES.map(|id| (id, wide(U256::ZERO))).into();
        let identity = Identity { fields, ..identity([event.token0, event.token1]) };
        Some(Created { event: log::name::<PairCreated>(), address: event.pair, identity })
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        if log.is::<Sync>() {
            set(state, [0, 1].map(|index| (RESERVES[index], wide(log.data(index)))));
            return Some(Operation::default());
        }
        let swap = log.decode::<Swap>()?;
        let first = swap.amount0_in.abs_diff(swap.amount0_out);
        Some(Operation {
            size: Some(first.into()),
            sells_first: Some(swap.amount0_in > swap.amount0_out),
            fits_price: fits_price(&swap, state),
            amounts: Some([first, swap.amount1_in.abs_diff(swap.amount1_out)]),
            ..Operation::default()
        })
    }

    fn candidates(&self, tokens: [Address; 2]) -> Vec<Identity> {
        vec![identity(tokens)]
    }

    fn questions(&self, _: Option<B256>) -> Vec<Vec<u8>> {
        vec![token0Call::SELECTOR.into(), token1Call::SELECTOR.into()]
    }

    fn identity(&self, _: Address, answers: &[&[u8]]) -> Option<Identity> {
        let [first, second] = [0, 1].map(|index| token0Call::abi_decode_returns(answers[index]));
        Some(identity([first.ok()?, second.ok()?]))
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, RESERVES[1])?, read_wide(state, RESERVES[0])?)
    }

    fn readable(&self, state: &State, tokens: &[Token]) -> Value {
        let reserve = |index| units::amount(read_wide(state, RESERVES[index]), tokens.get(index));
        json!({"reserves": [reserve(0), reserve(1)]})
    }
}

/// Under a constant product, a swap's price is the geometric mean of those before and after it. Pairs with
/// another curve, such as those for stablecoins, have the same events, and their reserves give no price.
fn fits_price(swap: &Swap, state: &State) -> Option<bool> {
    let gain = |paid: U256, taken: U256| f64::from(paid) - f64::from(taken);
    let gains = [gain(swap.amount0_in, swap.amount0_out), gain(swap.amount1_in, swap.amount1_out)];
    let [first, second] = RESERVES.map(|id| read_wide(state, id).map(f64::from));
    let (first, second) = (first?, second?);
    let mean = (second / first * (second - gains[1]) / (first - gains[0])).sqrt();
    let is_trade = gains[0] * gains[1] < 0.0 && gains.iter().all(|it| it.abs() >= MIN_AMOUNT);
    is_trade.then(|| (-gains[1] / gains[0] / mean - 1.0).abs() <= PRICE_TOLERANCE)
}

fn identity(tokens: [Address; 2]) -> Identity {
    let hash = keccak256(tokens[0].concat_const::<20, 40>(tokens[1].0));
    Identity { tokens, hash, ..Identity::default() }
}
