//! Uniswap V3 pools.

use std::sync::LazyLock;

use alloy_primitives::{I256, U256};

use super::{About, Created, Family, Layout, Operation, StoredField, Widget, field, ratio, set};
use crate::views::{
    state::{State, read_wide, wide},
    transaction::{Log, Signature, as_address, as_small},
};

static CREATED: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("PoolCreated(address,address,uint24,int24,address)", 3));
static INITIALIZE: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Initialize(uint160,int24)", 0));
static SWAP: LazyLock<Signature> = LazyLock::new(|| {
    Signature::new("Swap(address,address,int256,int256,uint160,uint128,int24)", 2)
});
static MINT: LazyLock<Signature> = LazyLock::new(|| {
    Signature::new("Mint(address,address,int24,int24,uint128,uint256,uint256)", 3)
});
static BURN: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Burn(address,int24,int24,uint128,uint256,uint256)", 3));
static FLASH: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Flash(address,address,uint256,uint256,uint256,uint256)", 2));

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
    StoredField { id: FEES[0], slot: 1, mask: U256::MAX, getter: Some("feeGrowthGlobal0X128()") },
    StoredField { id: FEES[1], slot: 2, mask: U256::MAX, getter: Some("feeGrowthGlobal1X128()") },
    StoredField { id: LIQUIDITY, slot: 4, mask: U256::from_limbs([!0, !0, 0, 0]), getter: None },
];

pub struct Pool;

impl Family for Pool {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn created(&self, log: Log) -> Option<Created> {
        log.is(&CREATED).then(|| Created {
            event: CREATED.name,
            address: as_address(log.data(1)),
            tokens: [0, 1].map(|index| as_address(log.indexed(index))),
            known: unused(),
        })
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        [&*INITIALIZE, &*SWAP].into_iter().find(|event| log.is(event)).map(|event| event.name)
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let mut operation = Operation::default();
        if log.is(&INITIALIZE) {
            state.extend(unused());
            set(state, [(PRICE, wide(log.data(0))), (TICK, as_small(log.data(1)).into())]);
            operation.is_birth = true;
        } else if log.is(&SWAP) {
            set(state, [(PRICE, wide(log.data(2))), (LIQUIDITY, wide(log.data(3)))]);
            set(state, [(TICK, as_small(log.data(4)).into())]);
            let paid = I256::from_raw(log.data(0));
            operation.size = Some(paid.unsigned_abs().into());
            operation.sells_first = Some(paid.is_positive());
            operation.moves_storage_only = true;
        } else if log.is(&MINT) {
            change_liquidity(log, state, |liquidity| liquidity.checked_add(log.data(1)));
        } else if log.is(&BURN) {
            change_liquidity(log, state, |liquidity| liquidity.checked_sub(log.data(0)));
        } else if log.is(&FLASH) {
            operation.moves_storage_only = true;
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

/// Only a position whose range holds the current tick counts.
fn change_liquidity(log: Log, state: &mut State, change: impl Fn(U256) -> Option<U256>) {
    let [lower, upper] = [1, 2].map(|index| as_small(log.indexed(index)).map(i64::from));
    let tick = state.get(TICK).and_then(|tick| tick.as_i64());
    if tick.is_none() || lower <= tick && tick < upper {
        let liquidity = read_wide(state, LIQUIDITY).filter(|_| tick.is_some()).and_then(change);
        set(state, [(LIQUIDITY, liquidity.map(wide).into())]);
    }
}
