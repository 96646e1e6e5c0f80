//! Tracks Aave V3 markets. The state is each reserve's rates and indexes, in rays (units of
//! 10^-27).

use alloy_sol_types::sol;
use serde_json::Value;

use super::{About, Family, Layout, Operation, Widget, field};
use crate::views::{
    log::Log,
    state::{State, wide},
};

sol! {
    event ReserveDataUpdated(
        address indexed reserve, uint256 liquidity_rate, uint256 stable_borrow_rate,
        uint256 variable_borrow_rate, uint256 liquidity_index, uint256 variable_borrow_index
    );
}

/// This is Aave's own limit. It also bounds what a look-alike contract can make the node store.
const MAX_RESERVES: usize = 128;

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
        log.name_if::<ReserveDataUpdated>()
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let event = log.decode::<ReserveDataUpdated>()?;
        let reserves = state.get_mut("reserves")?;
        if reserves.is_null() {
            *reserves = State::new().into();
        }
        let reserves = reserves.as_object_mut()?;
        let asset = event.reserve.to_string();
        if reserves.len() < MAX_RESERVES || reserves.contains_key(&asset) {
            let fields = [
                ("liquidity_rate", wide(event.liquidity_rate)),
                ("stable_borrow_rate", wide(event.stable_borrow_rate)),
                ("variable_borrow_rate", wide(event.variable_borrow_rate)),
                ("liquidity_index", wide(event.liquidity_index)),
                ("variable_borrow_index", wide(event.variable_borrow_index)),
            ];
            reserves.insert(asset, Value::from_iter(fields));
        }
        Some(Operation::default())
    }
}
