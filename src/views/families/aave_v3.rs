//! Aave V3 markets: the rates and indexes of each reserve, in rays.

use std::sync::LazyLock;

use serde_json::Value;

use super::{About, Family, Layout, Operation, Widget, field};
use crate::views::{
    state::{State, wide},
    transaction::{Log, Signature, as_address},
};

static UPDATED: LazyLock<Signature> = LazyLock::new(|| {
    Signature::new("ReserveDataUpdated(address,uint256,uint256,uint256,uint256,uint256)", 1)
});

/// Aave's own limit, which also bounds what an impostor can make us store.
const MAX_RESERVES: usize = 128;
const RESERVE_FIELDS: [&str; 5] = [
    "liquidity_rate",
    "stable_borrow_rate",
    "variable_borrow_rate",
    "liquidity_index",
    "variable_borrow_index",
];

static ABOUT: About = About {
    name: "AaveV3Market",
    slug: "aave_v3",
    title: "Aave V3 market",
    layout: Layout::Stacked,
    fields: &[field("reserves", "Rates and indexes", Widget::BarChart, "Reserves")],
};

pub struct Market;

impl Family for Market {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.is(&UPDATED).then(|| UPDATED.name)
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        self.detects(log)?;
        let reserves = state.get_mut("reserves")?;
        if reserves.is_null() {
            *reserves = State::new().into();
        }
        let reserves = reserves.as_object_mut()?;
        let asset = as_address(log.indexed(0)).to_string();
        if reserves.len() < MAX_RESERVES || reserves.contains_key(&asset) {
            let values = (0..).map(|index| wide(log.data(index)));
            reserves.insert(asset, Value::from_iter(RESERVE_FIELDS.into_iter().zip(values)));
        }
        Some(Operation::default())
    }
}
