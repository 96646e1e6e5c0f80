//! What a file in `families/` implements, and the values that it hands to the rest of the views.

use alloy_primitives::{Address, B256, U256};
use serde::Serialize;
use serde_json::Value;

use super::{log::Log, state::State, tokens::Token};

/// Recognizes one kind of protocol by its logs, and derives its state from them.
pub trait Family: Sync {
    fn about(&self) -> &'static About;

    /// Returns the state of a protocol about which nothing is known yet.
    fn unknown(&self) -> State {
        self.about().fields.iter().map(|field| (field.id.to_owned(), Value::Null)).collect()
    }

    /// Returns the event's name if this log suggests that its emitter belongs to the family.
    fn detects(&self, log: Log) -> Option<&'static str>;

    /// Returns the market that a log is about, if the family's markets share one contract.
    fn market(&self, _log: Log) -> Option<B256> {
        None
    }

    /// Returns the protocol that a factory's log announces.
    fn created(&self, _log: Log) -> Option<Created> {
        None
    }

    /// Names the family that this one's protocols are taken for until a log [tells them
    /// apart](Self::claims). Both must have the same fields.
    fn refines(&self) -> Option<&'static str> {
        None
    }

    /// Whether this family has such a log, and the one that it refines does not.
    fn claims(&self, _log: Log) -> bool {
        false
    }

    /// Applies a log that a protocol of this family emitted. It returns `None` if the log means
    /// nothing to the family.
    fn apply(&self, log: Log, state: &mut State) -> Option<Operation>;

    /// Whether a log that [`Self::apply`] ignores shows the contract to be a look-alike, whose state
    /// may have changed unseen.
    fn is_foreign(&self, _log: Log) -> bool {
        false
    }

    /// Lists the fields that are read from the contract, because events do not always give them.
    fn stored_fields(&self, _market: Option<B256>) -> Vec<StoredField> {
        Vec::new()
    }

    /// Lists what a protocol with these two tokens usually is. The views keep one that they can prove.
    fn candidates(&self, _tokens: [Address; 2]) -> Vec<Identity> {
        Vec::new()
    }

    /// Whether the zero address is the chain's own coin here. Otherwise it means that there is no token.
    fn holds_coin(&self) -> bool {
        false
    }

    /// Whether a contract can have these tokens, in this order. It checks a guess that has no proof.
    fn may_hold(&self, _contract: Address, [first, second]: [Address; 2]) -> bool {
        first < second
    }

    /// Returns the inputs of the calls with which a contract says what it is.
    fn questions(&self, _market: Option<B256>) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Reads the answers to [`Self::questions`].
    fn identity(&self, _contract: Address, _answers: &[&[u8]]) -> Option<Identity> {
        None
    }

    /// Lists the tokens of a protocol whose state names them.
    fn tokens(&self, _state: &State) -> Vec<Address> {
        Vec::new()
    }

    /// Returns the price of the first token in the second, both in their smallest units.
    fn price(&self, _state: &State) -> Option<f64> {
        None
    }

    /// Returns the state's amounts in whole units, and its rates by the year.
    fn readable(&self, _state: &State, _tokens: &[Token]) -> Value {
        State::new().into()
    }
}

/// A family's names and contracts, and how a client should lay out its state.
pub struct About {
    pub name: &'static str,
    /// The prefix of the ids of this family's protocols.
    pub slug: &'static str,
    pub title: &'static str,
    pub layout: Layout,
    pub fields: &'static [Field],
    /// The first topics of all the logs that it reads. When the family is added to a node, only the
    /// blocks that have one are replayed. A family that may react to any log lists none.
    pub events: &'static [B256],
    pub deployments: &'static [Deployment],
}

/// A factory, or a contract that is itself the protocol, whose code is known.
pub struct Deployment {
    pub exchange: &'static str,
    pub chain_ids: &'static [u64],
    pub address: Address,
    pub code: Option<Code>,
}

/// How a factory's pools get their addresses with CREATE2.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Code {
    /// The contract that deploys them, if that is not the factory.
    pub deployer: Option<Address>,
    pub hash: B256,
    /// The fee in millionths, if this code has only one.
    pub fee: Option<u32>,
}

impl Deployment {
    pub const fn contract(
        exchange: &'static str,
        chain_ids: &'static [u64],
        address: Address,
    ) -> Self {
        Self { exchange, chain_ids, address, code: None }
    }

    pub const fn factory(
        exchange: &'static str,
        chain_ids: &'static [u64],
        address: Address,
        code: Code,
    ) -> Self {
        Self { exchange, chain_ids, address, code: Some(code) }
    }
}

/// What a factory's log announces.
pub struct Created {
    pub event: &'static str,
    pub address: Address,
    pub identity: Identity,
}

/// What a protocol was created with, and never changes.
#[derive(Default)]
pub struct Identity {
    pub tokens: [Address; 2],
    /// In millionths.
    pub fee: Option<u32>,
    /// The end of its name, which tells it from others with the same tokens.
    pub qualifier: String,
    /// The hash of all this, which is a pool's CREATE2 salt or a market's id.
    pub hash: B256,
    /// The fields of the state that follow.
    pub fields: Vec<(&'static str, Value)>,
}

/// What one log did to a protocol, besides changing its state.
#[derive(Default)]
pub struct Operation {
    /// The operation's size, in any unit that is the same for all operations of one protocol.
    pub size: Option<f64>,
    /// For a swap, whether the first token went in.
    pub sells_first: Option<bool>,
    /// How much of each token was traded.
    pub amounts: Option<[U256; 2]>,
    /// For a swap that is large enough to tell, whether it was made at the price that the state implies.
    pub fits_price: Option<bool>,
    /// Whether the operation may have changed the fields that no event gives.
    pub changes_storage_only: bool,
    /// Whether the operation initializes the protocol, which makes the protocol count as new.
    pub is_initialization: bool,
    pub identity: Option<Identity>,
}

/// A field that is some bits of one slot of the contract's storage.
pub struct StoredField {
    pub id: &'static str,
    pub slot: U256,
    pub bits: std::ops::Range<usize>,
    /// Whether no event gives the field.
    pub is_storage_only: bool,
    pub getter: Option<Getter>,
}

/// A call that returns a field.
pub struct Getter {
    pub input: Vec<u8>,
    /// Which word of the answer it is.
    pub word: usize,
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
    Address,
}

#[derive(Serialize)]
pub struct Field {
    pub id: &'static str,
    pub label: &'static str,
    pub widget: Widget,
    pub group: &'static str,
    pub format: Format,
}

pub const fn field(
    id: &'static str,
    label: &'static str,
    widget: Widget,
    group: &'static str,
) -> Field {
    Field { id, label, widget, group, format: Format::Raw }
}

pub const fn address_field(id: &'static str, label: &'static str, group: &'static str) -> Field {
    Field { id, label, widget: Widget::Text, group, format: Format::Address }
}

/// The ids of the chains whose contracts and tokens are built in.
pub mod chains {
    pub const ETHEREUM: u64 = 1;
    pub const OPTIMISM: u64 = 10;
    pub const BSC: u64 = 56;
    pub const POLYGON: u64 = 137;
    pub const BASE: u64 = 8453;
    pub const ARBITRUM: u64 = 42161;
}
