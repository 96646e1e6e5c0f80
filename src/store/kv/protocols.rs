//! `views`: each chain's protocols, with their history, their names and their tokens.

use alloy_primitives::U256;
use bincode::{Decode, Encode};

use super::{
    Account, ChainKey,
    views::{Field, view_key},
};
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

// Earlier releases stored other records under the tags `h` and `p`. Those stay until a rebuild deletes
// them, so the tags must not be used again.
view_key!(
    /// (chain, address) → the protocol at that address.
    ProtocolKey(1: Account), b'q' => Protocol
);

#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Protocol {
    /// For a market, this is a stand-in.
    pub address: Account,
    pub market: Option<Market>,
    pub family: String,
    /// The name of the event by which the protocol was found.
    pub discovered_via: String,
    pub proof: Option<Proof>,
    /// The factory of a verified pool, or the contract of a verified market.
    pub parent: Option<Account>,
    /// The name of the built-in deployment that it belongs to.
    pub exchange: Option<String>,
    /// Two tokens, or none while they are unknown.
    pub tokens: Vec<Account>,
    /// In millionths.
    pub fee: Option<u32>,
    /// The end of its name.
    pub qualifier: String,
    /// The contract is not asked what it is before this block.
    pub next_question: u64,
    /// Whether its last swap was far from the price that its state implies.
    pub has_other_curve: bool,
    pub first_block: u64,
    pub updated_block: u64,
    pub updated_time: u64,
    /// The protocol's state, as the text of a JSON object.
    pub state: String,
    /// What was traded since the first block.
    pub volume: Volume,
    pub sizes: Sizes,
}

impl Protocol {
    /// Returns the contract that emits the protocol's logs.
    pub fn contract(&self) -> Account {
        self.market.map_or(self.address, |market| market.contract)
    }
}

/// A protocol that shares its contract with others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Market {
    pub contract: Account,
    pub id: [u8; 32],
}

/// Why a protocol is verified.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Proof {
    /// A believed factory's address, known code and the pool's parameters give the pool's address.
    Create2,
    /// A believed factory announced it, and its code is not known.
    FactoryEvent,
    /// Its own contract is believed.
    KnownContract,
}

/// Some trades, and how much of each token they moved.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Volume {
    pub trades: u64,
    limbs: [[u64; 4]; 2],
}

impl Volume {
    pub fn of_one(amounts: [U256; 2]) -> Self {
        Self { trades: 1, limbs: amounts.map(U256::into_limbs) }
    }

    pub fn amounts(&self) -> [U256; 2] {
        self.limbs.map(U256::from_limbs)
    }

    pub fn add(&mut self, other: &Self) {
        let (own, more) = (self.amounts(), other.amounts());
        self.limbs = [0, 1].map(|index| own[index].saturating_add(more[index]).into_limbs());
        self.trades += other.trades;
    }
}

/// The usual size of a protocol's operations.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub struct Sizes {
    /// How many operations have had a size, up to a cap.
    pub count: u32,
    /// A moving average of their sizes.
    pub mean: f64,
}

view_key!(
    /// (chain, number of the block that last changed a protocol, its address) → that address.
    ActivityKey(1: u64, 2: Account), b'a' => Account
);

view_key!(
    /// (chain, address, block number) → how that block changed the protocol.
    HistoryKey(1: Account, 2: u64), b'i' => Change
);

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Change {
    pub block: u64,
    pub time: u64,
    /// A JSON object of the fields that changed.
    pub delta: String,
    /// The prices after and before the block, in the tokens' smallest units.
    pub price: Option<f64>,
    pub price_before: Option<f64>,
    pub volume: Volume,
}

view_key!(
    /// (chain, hash of a name) → the protocol with that name.
    NameKey(1: Account), b'n' => Named
);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Named(pub Account);

view_key!(
    /// (chain, address) → what that token has said of itself.
    TokenKey(1: Account), b'k' => TokenFacts
);

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct TokenFacts {
    pub symbol: Option<String>,
    pub decimals: Option<u8>,
    /// The token is not asked again before this block.
    pub next_question: u64,
}
