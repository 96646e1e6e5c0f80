//! Uniswap V2 pairs and their forks. Forks keep reserves in differing slots, so only `Sync` is used.

use std::sync::LazyLock;

use alloy_primitives::U256;

use super::{About, Created, Family, Layout, Operation, Widget, field, ratio, set};
use crate::views::{
    state::{State, read_wide, wide},
    transaction::{Log, Signature, as_address},
};

static CREATED: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("PairCreated(address,address,address,uint256)", 2));
static SYNC: LazyLock<Signature> = LazyLock::new(|| Signature::new("Sync(uint112,uint112)", 0));
static SWAP: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Swap(address,uint256,uint256,uint256,uint256,address)", 2));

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
        log.is(&CREATED).then(|| Created {
            event: CREATED.name,
            address: as_address(log.data(0)),
            tokens: [0, 1].map(|index| as_address(log.indexed(index))),
            known: ABOUT
                .fields
                .iter()
                .map(|field| (field.id.to_owned(), wide(U256::ZERO)))
                .collect(),
        })
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.is(&SYNC).then(|| SYNC.name)
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        if log.is(&SYNC) {
            set(state, [("reserve0", wide(log.data(0))), ("reserve1", wide(log.data(1)))]);
            return Some(Operation::default());
        }
        log.is(&SWAP).then(|| {
            let paid = log.data(0);
            let taken = log.data(2);
            let size = Some(paid.abs_diff(taken).into());
            Operation { size, sells_first: Some(paid > taken), ..Operation::default() }
        })
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, "reserve1")?, read_wide(state, "reserve0")?)
    }
}
