//! Uniswap V3 pools, and the forks that have the same code. Fee growth is in no event, so it comes
//! from storage changes or from calls.

use alloy_primitives::{Address, B256, I256, U256, address, b256, keccak256};
use alloy_sol_types::{SolCall, SolValue, sol};

use crate::views::{
    family::{chains::*, *},
    log::{self, Log, as_i32},
    state::{State, ratio, read_wide, set, wide},
};

sol! {
    event PoolCreated(
        address indexed token0, address indexed token1, uint24 indexed fee,
        int24 tick_spacing, address pool
    );
    event Initialize(uint160 sqrt_price_x96, int24 tick);
    event Swap(
        address indexed sender, address indexed recipient, int256 amount0, int256 amount1,
        uint160 sqrt_price_x96, uint128 liquidity, int24 tick
    );
    event Mint(
        address sender, address indexed owner, int24 indexed tick_lower, int24 indexed tick_upper,
        uint128 amount, uint256 amount0, uint256 amount1
    );
    event Burn(
        address indexed owner, int24 indexed tick_lower, int24 indexed tick_upper,
        uint128 amount, uint256 amount0, uint256 amount1
    );
    event Flash(
        address indexed sender, address indexed recipient,
        uint256 amount0, uint256 amount1, uint256 paid0, uint256 paid1
    );

    event Collect(
        address indexed owner, address recipient, int24 indexed tick_lower, int24 indexed tick_upper,
        uint128 amount0, uint128 amount1
    );
    event CollectProtocol(
        address indexed sender, address indexed recipient, uint128 amount0, uint128 amount1
    );
    event IncreaseObservationCardinalityNext(uint16 before, uint16 now);
    event SetFeeProtocol(uint8 before0, uint8 before1, uint8 now0, uint8 now1);

    function token0() returns (address);
    function token1() returns (address);
    function fee() returns (uint24);
    function feeGrowthGlobal0X128() returns (uint256);
    function feeGrowthGlobal1X128() returns (uint256);
}

pub const FAMILY: &dyn Family = &Pool;
pub const TICK: &str = "tick";
pub const PRICE: &str = "sqrt_price_x96";
pub const LIQUIDITY: &str = "liquidity";
pub const FEES: [&str; 2] = ["fee_growth_global_0_x128", "fee_growth_global_1_x128"];
/// Ethereum has the first four, and Base has all.
const FEE_TIERS: [u32; 7] = [100, 500, 3000, 10_000, 200, 300, 400];

pub const FIELDS: [Field; 5] = [
    field(TICK, "Tick", Widget::Sparkline, "Price"),
    field(PRICE, "√price × 2⁹⁶", Widget::FlashNumbers, "Price"),
    field(LIQUIDITY, "Liquidity in range", Widget::FlashNumbers, "Liquidity"),
    field(FEES[0], "Fee growth of token 0", Widget::FlashNumbers, "Fees"),
    field(FEES[1], "Fee growth of token 1", Widget::FlashNumbers, "Fees"),
];

const CODE: Code = Code {
    deployer: None,
    hash: b256!("e34f199b19b2b4f47f68442619d555527d244f78a3297ea89325f843f87b8b54"),
    fee: None,
};

const fn uniswap(chain_ids: &'static [u64], address: Address) -> Deployment {
    Deployment::factory("Uniswap V3", chain_ids, address, CODE)
}

const fn sushi(chain_ids: &'static [u64], address: Address) -> Deployment {
    Deployment::factory("SushiSwap V3", chain_ids, address, CODE)
}

static ABOUT: About = About {
    name: "UniswapV3Pool",
    slug: "uniswap_v3",
    title: "Uniswap V3 pool",
    layout: Layout::Grid,
    fields: &FIELDS,
    events: &[],
    deployments: &[
        uniswap(
            &[ETHEREUM, OPTIMISM, POLYGON, ARBITRUM],
            address!("1F98431c8aD98523631AE4a59f267346ea31F984"),
        ),
        uniswap(&[BSC], address!("dB1d10011AD0Ff90774D0C6Bb92e5C5c8b4461F7")),
        uniswap(&[BASE], address!("33128a8fC17869897dcE68Ed026d694621f6FDfD")),
        sushi(&[ETHEREUM], address!("baceb8ec6b9355dfc0269c18bac9d6e2bdc29c4f")),
        sushi(&[OPTIMISM], address!("9c6522117e2ed1fe5bdb72bb0ed5e3f2bde7dbe0")),
        sushi(&[BSC], address!("126555dd55a39328f69400d6ae4f782bd4c34abb")),
        sushi(&[POLYGON], address!("917933899c6a5f8e37f31e19f92cdbff7e8ff0e2")),
        sushi(&[BASE], address!("c35dadb65012ec5796536bd9864ed8773abc74c4")),
        sushi(&[ARBITRUM], address!("1af415a1eba07a4986a52b6f2e7de7003d82231e")),
    ],
};

pub struct Pool;

impl Family for Pool {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Initialize>().or_else(|| log.name_if::<Swap>())
    }

    fn created(&self, log: Log) -> Option<Created> {
        let event = log.decode::<PoolCreated>()?;
        let identity = identity([event.token0, event.token1], event.fee.to());
        let identity = Identity { fields: unused().into(), ..identity };
        Some(Created { event: log::name::<PoolCreated>(), address: event.pool, identity })
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let mut operation = Operation::default();
        let ticks = || [1, 2].map(|index| log.indexed(index));
        if log.is::<Initialize>() {
            initialize(state, log.data(0), log.data(1));
            operation.is_initialization = true;
        } else if log.is::<Swap>() {
            operation = swap(log, state);
        } else if log.is::<Mint>() {
            change_liquidity(state, ticks(), |liquidity| liquidity.checked_add(log.data(1)));
        } else if log.is::<Burn>() {
            change_liquidity(state, ticks(), |liquidity| liquidity.checked_sub(log.data(0)));
        } else if log.is::<Flash>() {
            operation.changes_storage_only = true;
        } else {
            return None;
        }
        Some(operation)
    }

    fn is_foreign(&self, log: Log) -> bool {
        !(log.is::<Collect>()
            || log.is::<CollectProtocol>()
            || log.is::<IncreaseObservationCardinalityNext>()
            || log.is::<SetFeeProtocol>())
    }

    fn stored_fields(&self, _: Option<B256>) -> Vec<StoredField> {
        stored_fields(1, 4)
    }

    fn candidates(&self, tokens: [Address; 2]) -> Vec<Identity> {
        FEE_TIERS.map(|fee| identity(tokens, fee)).into()
    }

    fn questions(&self, _: Option<B256>) -> Vec<Vec<u8>> {
        [token0Call::SELECTOR, token1Call::SELECTOR, feeCall::SELECTOR].map(Vec::from).into()
    }

    fn identity(&self, _: Address, answers: &[&[u8]]) -> Option<Identity> {
        let [first, second] = [0, 1].map(|index| token0Call::abi_decode_returns(answers[index]));
        let fee = feeCall::abi_decode_returns(answers[2]).ok()?;
        Some(identity([first.ok()?, second.ok()?], fee.to()))
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, PRICE)?, U256::ONE << 96).map(|root| root * root)
    }
}

pub fn identity(tokens: [Address; 2], fee: u32) -> Identity {
    let hash = keccak256((tokens[0], tokens[1], fee).abi_encode());
    Identity { tokens, fee: Some(fee), qualifier: fee.to_string(), hash, fields: Vec::new() }
}

/// Returns the stored fields of a pool that has its two fee growths from one slot on.
pub fn stored_fields(fee_growth: u64, liquidity: u64) -> Vec<StoredField> {
    let growth = |index: usize, selector: [u8; 4]| StoredField {
        id: FEES[index],
        slot: U256::from(fee_growth + index as u64),
        bits: 0..256,
        is_storage_only: true,
        getter: Some(Getter { input: selector.into(), word: 0 }),
    };
    let slot = U256::from(liquidity);
    vec![
        growth(0, feeGrowthGlobal0X128Call::SELECTOR),
        growth(1, feeGrowthGlobal1X128Call::SELECTOR),
        StoredField { id: LIQUIDITY, slot, bits: 0..128, is_storage_only: false, getter: None },
    ]
}

fn unused() -> [(&'static str, serde_json::Value); 3] {
    [LIQUIDITY, FEES[0], FEES[1]].map(|id| (id, wide(U256::ZERO)))
}

pub fn initialize(state: &mut State, price: U256, tick: U256) {
    set(state, unused());
    set(state, [(PRICE, wide(price)), (TICK, as_i32(tick).into())]);
}

/// Applies a swap whose data starts with what the pool gained of each token, and then has the price,
/// the liquidity and the tick.
pub fn swap(log: Log, state: &mut State) -> Operation {
    set(state, [(PRICE, wide(log.data(2))), (LIQUIDITY, wide(log.data(3)))]);
    set(state, [(TICK, as_i32(log.data(4)).into())]);
    let gains = [0, 1].map(|index| I256::from_raw(log.data(index)));
    Operation {
        size: Some(gains[0].unsigned_abs().into()),
        sells_first: Some(gains[0].is_positive()),
        amounts: Some(gains.map(I256::unsigned_abs)),
        changes_storage_only: true,
        ..Operation::default()
    }
}

/// Applies a mint or a burn. It changes the liquidity in range only if the position's range holds
/// the current tick.
pub fn change_liquidity(
    state: &mut State,
    ticks: [U256; 2],
    change: impl Fn(U256) -> Option<U256>,
) {
    let [lower, upper] = ticks.map(|tick| as_i32(tick).map(i64::from));
    let tick = state.get(TICK).and_then(|tick| tick.as_i64());
    if tick.is_none() || lower <= tick && tick < upper {
        let liquidity = read_wide(state, LIQUIDITY).filter(|_| tick.is_some()).and_then(change);
        set(state, [(LIQUIDITY, liquidity.map(wide).into())]);
    }
}
