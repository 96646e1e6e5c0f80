//! The kinds of protocol that are tracked. A new family is a file here and an entry in [`ALL`]. The
//! schemas in `schema/` list the families too.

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

/// Recognizes one kind of protocol by its logs, and derives its state from them.
pub trait Family: Sync {
    fn about(&self) -> &'static About;

    /// Returns the state of a protocol about which nothing is known yet.
    fn unknown(&self) -> State {
        self.about().fields.iter().map(|field| (field.id.to_owned(), Value::Null)).collect()
    }

    /// Returns the protocol that a factory's log announces.
    fn created(&self, _log: Log) -> Option<Created> {
        None
    }

    /// Returns the event's name if this log shows that its emitter belongs to the family.
    fn detects(&self, log: Log) -> Option<&'static str>;

    /// Applies a log that a protocol of this family emitted. It returns `None` if the log means
    /// nothing to the family.
    fn apply(&self, log: Log, state: &mut State) -> Option<Operation>;

    /// Returns the price in the tokens' smallest units, since no event gives their decimals.
    fn price(&self, _state: &State) -> Option<f64> {
        None
    }

    /// Lists the fields that are read from contract storage, because events do not always give
    /// them.
    fn stored_fields(&self) -> &'static [StoredField] {
        &[]
    }
}

/// A family's names, and how a client should lay out its state.
pub struct About {
    pub name: &'static str,
    /// The prefix of the ids of this family's protocols.
    pub slug: &'static str,
    pub title: &'static str,
    pub layout: Layout,
    pub fields: &'static [Field],
}

pub struct Created {
    pub event: &'static str,
    pub address: Address,
    pub tokens: [Address; 2],
    /// The fields whose values follow from the protocol being new.
    pub known: State,
}

/// What one log did to a protocol, as far as triage needs to know.
#[derive(Default)]
pub struct Operation {
    /// The operation's size, in any unit that is the same for all operations of one protocol.
    pub size: Option<f64>,
    /// For a swap, whether the first token went in.
    pub sells_first: Option<bool>,
    /// Whether the operation may have changed fields that no event gives, which are those with a
    /// getter.
    pub changes_storage_only: bool,
    /// Whether the operation initializes the protocol, which makes the protocol count as new.
    pub is_initialization: bool,
}

/// A field that is the masked bits of one slot of the contract's storage.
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

/// Returns the family that a stored record names. An unknown name means that the store is corrupt.
pub fn stored(name: &str) -> Result<&'static dyn Family, StoreError> {
    named(name).ok_or_else(|| StoreError::corrupt(format!("a view names the family {name}")))
}

fn set<const N: usize>(state: &mut State, fields: [(&str, Value); N]) {
    state.extend(fields.map(|(id, value)| (id.to_owned(), value)));
}

fn ratio(above: U256, below: U256) -> Option<f64> {
    Some(f64::from(above) / f64::from(below)).filter(|ratio| ratio.is_normal())
}
