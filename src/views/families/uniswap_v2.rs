//! Uniswap V2 pairs and their forks. Forks keep reserves in differing slots, so only `Sync` is used.

use alloy_primitives::U256;
use alloy_sol_types::sol;

use super::{About, Created, Family, Layout, Operation, Widget, field, ratio, set};
use crate::views::{
    log::{self, Log},
    state::{State, read_wide, wide},
};

sol! {
    event PairCreated(address indexed token0, address indexed token1, address pair, uint256 count);
    event Sync(uint112 reserve0, uint112 reserve1);
    event Swap(
        address indexed sender, uint256 amount0_in, uint256 amount1_in,
        uint256 amount0_out, uint256 amount1_out, address indexed to
    );
}

static ABOUT: About = About {
    name: "UniswapV2Pair",
    slug: "uniswap_v2",
    title: "Uniswap V2 pair",
    layout: Layout::TwoColumn,
    fields: &[
        field("reserve0", "Reserve of token 0", Widget::Sparkline, "Reserves"),
        field("reserve1", "Reserve of token 1", Widget::Sparkline, "Reserves"),
    ],
};

pub struct Pair;

impl Family for Pair {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn created(&self, log: Log) -> Option<Created> {
        log.decode::<PairCreated>().map(|event| Created {
            event: log::name::<PairCreated>(),
            address: event.pair,
            tokens: [event.token0, event.token1],
            known: ABOUT
                .fields
                .iter()
                .map(|field| (field.id.to_owned(), wide(U256::ZERO)))
                .collect(),
        })
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Sync>()
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        if log.is::<Sync>() {
            set(state, [("reserve0", wide(log.data(0))), ("reserve1", wide(log.data(1)))]);
            return Some(Operation::default());
        }
        log.decode().map(|Swap { amount0_in: paid, amount0_out: taken, .. }| {
            let size = Some(paid.abs_diff(taken).into());
            Operation { size, sells_first: Some(paid > taken), ..Operation::default() }
        })
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, "reserve1")?, read_wide(state, "reserve0")?)
    }
}
