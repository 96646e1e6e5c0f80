//! The kinds of protocol that are tracked. A new one is a file here, and a line in [`ALL`].

mod aave_v3;
mod erc4626;
mod uniswap_v2;
mod uniswap_v3;

use alloy_primitives::{Address, U256};
use serde::Serialize;
use serde_json::Value;

use super::{log::Log, state::State};
use crate::store::StoreError;

/// Every family. If several recognize a log, the first one gets it.
pub const ALL: &[&dyn Family] =
    &[&uniswap_v2::Pair, &uniswap_v3::Pool, &erc4626::Vault, &aave_v3::Market];

pub trait Family: Sync {
    fn about(&self) -> &'static About;

    /// The state of one that nothing is known about.
    fn unknown(&self) -> State {
        self.about().fields.iter().map(|field| (field.id.to_owned(), Value::Null)).collect()
    }

    /// The protocol that a factory's log announces.
    fn created(&self, _log: Log) -> Option<Created> {
        None
    }

    /// The event's name, if this log shows that its emitter is of the family.
    fn detects(&self, log: Log) -> Option<&'static str>;

    /// Applies a log of one of the family. `None` if it means nothing.
    fn apply(&self, log: Log, state: &mut State) -> Option<Operation>;

    /// In the tokens' smallest units, since their decimals are in no event.
    fn price(&self, _state: &State) -> Option<f64> {
        None
    }

    /// Fields that events do not give, or not always.
    fn stored_fields(&self) -> &'static [StoredField] {
        &[]
    }
}

pub struct About {
    pub name: &'static str,
    /// The start of a protocol's id.
    pub slug: &'static str,
    pub title: &'static str,
    pub layout: Layout,
    pub fields: &'static [Field],
}

pub struct Created {
    pub event: &'static str,
    pub address: Address,
    pub tokens: [Address; 2],
    /// The fields that are known from its being new.
    pub known: State,
}

#[derive(Default)]
pub struct Operation {
    /// Comparable among one protocol's operations.
    pub size: Option<f64>,
    /// For a swap, whether the first token went in.
    pub sells_first: Option<bool>,
    /// It may have changed the fields that have a getter.
    pub changes_storage_only: bool,
    /// It is the protocol's first.
    pub is_initialization: bool,
}

pub struct StoredField {
    pub id: &'static str,
    pub slot: u64,
    pub mask: U256,
    /// The selector of the function that returns the field, if no event gives it.
    pub getter: Option<[u8; 4]>,
}

#[derive(Clone, Copy, Serialize)]
pub enum Layout {
    TwoColumn,
    Grid,
    Stacked,
}

#[derive(Clone, Copy, Serialize)]
pub enum Widget {
    FlashNumbers,
    Sparkline,
    Text,
    BarChart,
}

#[derive(Clone, Copy, Serialize)]
pub enum Format {
    Raw,
}

#[derive(Serialize)]
pub struct Field {
    pub id: &'static str,
    pub label: &'static str,
    pub widget: Widget,
    pub group: &'static str,
    pub format: Format,
}

const fn field(
    id: &'static str,
    label: &'static str,
    widget: Widget,
    group: &'static str,
) -> Field {
    Field { id, label, widget, group, format: Format::Raw }
}

pub fn names() -> Vec<&'static str> {
    ALL.iter().map(|family| family.about().name).collect()
}

pub fn named(name: &str) -> Option<&'static dyn Family> {
    ALL.iter().copied().find(|family| family.about().name == name)
}

/// The family of a stored protocol.
pub fn stored(name: &str) -> Result<&'static dyn Family, StoreError> {
    named(name).ok_or_else(|| StoreError::corrupt(format!("a view names the family {name}")))
}

fn set<const N: usize>(state: &mut State, fields: [(&str, Value); N]) {
    state.extend(fields.map(|(id, value)| (id.to_owned(), value)));
}

fn ratio(above: U256, below: U256) -> Option<f64> {
    Some(f64::from(above) / f64::from(below)).filter(|ratio| ratio.is_normal())
}
