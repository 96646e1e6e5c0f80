//! Tracks Aave V3 markets. The state is each reserve's rates and indexes, in rays (units of
//! 10^-27).

use alloy_primitives::{Address, address};
use alloy_sol_types::{SolEvent, sol};
use serde_json::{Value, json};

use crate::views::{
    family::{chains::*, *},
    log::Log,
    state::{State, read_wide, wide},
    tokens::Token,
    units,
};

sol! {
    event ReserveDataUpdated(
        address indexed reserve, uint256 liquidity_rate, uint256 stable_borrow_rate,
        uint256 variable_borrow_rate, uint256 liquidity_index, uint256 variable_borrow_index
    );
}

/// This is Aave's own limit. It also bounds what a look-alike contract can make the node store.
const MAX_RESERVES: usize = 128;
const RAY: u8 = 27;

pub const FAMILY: &dyn Family = &Market;
pub const FIELDS: [Field; 1] =
    [field("reserves", "Rates and indexes", Widget::BarChart, "Reserves")];

const fn pool(chain_ids: &'static [u64], address: Address) -> Deployment {
    Deployment::contract("Aave V3", chain_ids, address)
}

static ABOUT: About = About {
    name: "AaveV3Market",
    slug: "aave_v3",
    title: "Aave V3 market",
    layout: Layout::Stacked,
    fields: &FIELDS,
    events: &[ReserveDataUpdated::SIGNATURE_HASH],
    deployments: &[
        pool(&[ETHEREUM], address!("87870Bca3F3fD6335C3F4ce8392D69350B4fA4E2")),
        pool(&[ETHEREUM], address!("4e033931ad43597d96D6bcc25c280717730B58B1")),
        pool(&[ETHEREUM], address!("0AA97c284e98396202b6A04024F5E2c65026F3c0")),
        pool(&[OPTIMISM, POLYGON, ARBITRUM], address!("794a61358D6845594F94dc1DB02A252b5b4814aD")),
        pool(&[BSC], address!("6807dc923806fE8Fd134338EABCA509979a7e0cB")),
        pool(&[BASE], address!("A238Dd80C259a72e81d7e4664a9801593F98d1c5")),
    ],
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

    fn tokens(&self, state: &State) -> Vec<Address> {
        reserves(state).filter_map(|(asset, _)| asset.parse().ok()).collect()
    }

    fn readable(&self, state: &State, _: &[Token]) -> Value {
        let rates = reserves(state).map(|(asset, fields)| {
            let rate = |id| Some(units::whole(read_wide(fields.as_object()?, id)?, RAY));
            let (supply, borrow) = (rate("liquidity_rate"), rate("variable_borrow_rate"));
            (asset.as_str(), json!({"supply_apr": supply, "borrow_apr": borrow}))
        });
        json!({"rates": Value::from_iter(rates)})
    }
}

fn reserves(state: &State) -> impl Iterator<Item = (&String, &Value)> {
    state.get("reserves").and_then(Value::as_object).into_iter().flatten()
}
