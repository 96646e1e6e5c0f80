//! Tracks Uniswap V3 pools. Fee growth is in no event, so it comes from storage changes or from
//! calls.

use alloy_primitives::{I256, U256};
use alloy_sol_types::{SolCall, sol};

use super::{About, Created, Family, Layout, Operation, StoredField, Widget, field, ratio, set};
use crate::views::{
    log::{self, Log, as_i32},
    state::{State, read_wide, wide},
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

    function feeGrowthGlobal0X128() returns (uint256);
    function feeGrowthGlobal1X128() returns (uint256);
}

const TICK: &str = "tick";
const PRICE: &str = "sqrt_price_x96";
const LIQUIDITY: &str = "liquidity";
const FEES: [&str; 2] = ["fee_growth_global_0_x128", "fee_growth_global_1_x128"];

static ABOUT: About = About {
    name: "UniswapV3Pool",
    slug: "uniswap_v3",
    title: "Uniswap V3 pool",
    layout: Layout::Grid,
    fields: &[
        field(TICK, "Tick", Widget::Sparkline, "Price"),
        field(PRICE, "√price × 2⁹⁶", Widget::FlashNumbers, "Price"),
        field(LIQUIDITY, "Liquidity in range", Widget::FlashNumbers, "Liquidity"),
        field(FEES[0], "Fee growth of token 0", Widget::FlashNumbers, "Fees"),
        field(FEES[1], "Fee growth of token 1", Widget::FlashNumbers, "Fees"),
    ],
};

static STORED: [StoredField; 3] = [
    StoredField {
        id: FEES[0],
        slot: 1,
        mask: U256::MAX,
        getter: Some(feeGrowthGlobal0X128Call::SELECTOR),
    },
    StoredField {
        id: FEES[1],
        slot: 2,
        mask: U256::MAX,
        getter: Some(feeGrowthGlobal1X128Call::SELECTOR),
    },
    StoredField { id: LIQUIDITY, slot: 4, mask: U256::from_limbs([!0, !0, 0, 0]), getter: None },
];

pub struct Pool;

impl Family for Pool {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn created(&self, log: Log) -> Option<Created> {
        log.decode::<PoolCreated>().map(|event| Created {
            event: log::name::<PoolCreated>(),
            address: event.pool,
            tokens: [event.token0, event.token1],
            known: unused(),
        })
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Initialize>().or_else(|| log.name_if::<Swap>())
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let mut operation = Operation::default();
        if log.is::<Initialize>() {
            state.extend(unused());
            set(state, [(PRICE, wide(log.data(0))), (TICK, as_i32(log.data(1)).into())]);
            operation.is_initialization = true;
        } else if log.is::<Swap>() {
            set(state, [(PRICE, wide(log.data(2))), (LIQUIDITY, wide(log.data(3)))]);
            set(state, [(TICK, as_i32(log.data(4)).into())]);
            let paid = I256::from_raw(log.data(0));
            operation.size = Some(paid.unsigned_abs().into());
            operation.sells_first = Some(paid.is_positive());
            operation.changes_storage_only = true;
        } else if log.is::<Mint>() {
            change_liquidity(log, state, |liquidity| liquidity.checked_add(log.data(1)));
        } else if log.is::<Burn>() {
            change_liquidity(log, state, |liquidity| liquidity.checked_sub(log.data(0)));
        } else if log.is::<Flash>() {
            operation.changes_storage_only = true;
        } else {
            return None;
        }
        Some(operation)
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, PRICE)?, U256::ONE << 96).map(|root| root * root)
    }

    fn stored_fields(&self) -> &'static [StoredField] {
        &STORED
    }
}

fn unused() -> State {
    [LIQUIDITY, FEES[0], FEES[1]].map(|id| (id.to_owned(), wide(U256::ZERO))).into_iter().collect()
}

/// Applies a mint or a burn. It changes the liquidity in range only if the position's range holds
/// the current tick.
fn change_liquidity(log: Log, state: &mut State, change: impl Fn(U256) -> Option<U256>) {
    let [lower, upper] = [1, 2].map(|index| as_i32(log.indexed(index)).map(i64::from));
    let tick = state.get(TICK).and_then(|tick| tick.as_i64());
    if tick.is_none() || lower <= tick && tick < upper {
        let liquidity = read_wide(state, LIQUIDITY).filter(|_| tick.is_some()).and_then(change);
        set(state, [(LIQUIDITY, liquidity.map(wide).into())]);
    }
}
