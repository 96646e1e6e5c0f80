//! `views`: the state that is derived from each chain by following it. It can all be derived again.

use std::ops::Range;

use bincode::{Decode, Encode};

use super::ChainKey;
use crate::{
    block::BlockRef,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// An EVM address.
pub type Account = [u8; 20];

/// Declares a key type that is encoded as a chain, a tag and some fields, and names its value type.
macro_rules! view_key {
    ($(#[$doc:meta])* $name:ident($($index:tt: $kind:ty),*), $tag:literal => $value:ty) => {
        $(#[$doc])*
        pub struct $name(pub ChainKey, $(pub $kind),*);

        impl Key for $name {
            const FAMILY: ColumnFamily = ColumnFamily::Views;
            type Value = $value;

            fn encode(&self) -> Vec<u8> {
                KeyBuf::new().u32(self.0.0).bytes(&[$tag])$(.bytes(&self.$index.field()))*.finish()
            }
        }

        impl Record for $value {}
    };
}

pub(super) use view_key;

pub(super) trait Field {
    fn field(&self) -> Vec<u8>;
}

impl Field for u64 {
    fn field(&self) -> Vec<u8> {
        self.to_be_bytes().into()
    }
}

impl Field for Account {
    fn field(&self) -> Vec<u8> {
        self.into()
    }
}

/// (chain) → nothing. It is only used as a bound of the range of all keys of a chain's views.
pub struct ViewsBound(u32);

impl ViewsBound {
    pub fn all_of(chain: ChainKey) -> Range<Self> {
        Self(chain.0)..Self(chain.0 + 1)
    }
}

impl Key for ViewsBound {
    const FAMILY: ColumnFamily = ColumnFamily::Views;
    type Value = u32;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0).finish()
    }
}

view_key!(
    /// (chain) → how the chain's views were built.
    ViewSetupKey(), b'c' => ViewSetup
);

/// How a chain's views were built and how far they have been pruned. A reorg does not undo this.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ViewSetup {
    /// A hash of the rules and settings that the views were built with.
    pub fingerprint: u64,
    /// The lowest block number that the views cover.
    pub start: u64,
    /// History below this block number has been pruned.
    pub history_start: u64,
    /// Undo records below this block number have been pruned.
    pub undo_start: u64,
}

view_key!(
    /// (chain) → the families that the views have.
    FamiliesKey(), b'f' => Families
);

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Families {
    pub names: Vec<String>,
    /// While others are being added, this is the next block to replay for them.
    pub next: u64,
}

view_key!(
    /// (chain) → the highest number whose block gives no alerts.
    ReplayEndKey(), b'r' => ReplayEnd
);

/// The blocks up to this number had given their alerts, or were old, when the views were last built.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct ReplayEnd(pub u64);

view_key!(
    /// (chain) → the block at which a replica took its views' state from the archive's copy, if it did.
    CopiedKey(), b'o' => Copied
);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Copied(pub u64);

view_key!(
    /// (chain) → the last block that the views have applied.
    ViewHeadKey(), b'm' => ViewHead
);

/// The last block that a chain's views have applied.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ViewHead {
    pub position: BlockRef,
    /// The latest block time so far, in Unix milliseconds. It is the views' clock.
    pub time: u64,
    pub undecodable_blocks: u64,
}

view_key!(
    /// (chain, block number) → what is needed to undo that block.
    UndoKey(1: u64), b'u' => Undo
);

/// The keys that a block changed, with what they held before.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Undo(pub(in crate::store) Vec<PriorValue>);

impl Undo {
    /// Adds the keys of a later change to the same block. Those that are there keep their older values.
    pub fn extend(&mut self, later: Self) {
        let known: std::collections::HashSet<_> = self.0.iter().map(|it| it.key.clone()).collect();
        self.0.extend(later.0.into_iter().filter(|it| !known.contains(&it.key)));
    }
}

/// An encoded key, and what it held before a block changed it.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct PriorValue {
    pub key: Vec<u8>,
    /// This is `None` if the key was absent.
    pub value: Option<Vec<u8>>,
}

view_key!(
    /// (chain, block number) → the block's summary.
    SummaryKey(1: u64), b'b' => Summary
);

/// What the views found in one block.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Summary {
    pub block: BlockRef,
    pub gas_gwei: Option<f64>,
    /// The protocols whose state the block changed.
    pub protocols: Vec<Account>,
    /// The indexes of the transactions that touched the scope, or `None` if the block did not
    /// decode.
    pub relevant: Option<Vec<u32>>,
}

view_key!(
    /// (chain, block number, transaction index) → the transaction's triage result.
    TriageKey(1: u64, 2: u64), b't' => Triaged
);

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Triaged {
    pub block: u64,
    pub index: u32,
    pub time: u64,
    pub hash: Vec<u8>,
    pub category: String,
    pub protocol_id: Option<String>,
    pub score: f64,
    pub rules: Vec<String>,
}

view_key!(
    /// (chain, address) → why the address is in the scope.
    InterestKey(1: Account), b's' => Interest
);

impl InterestKey {
    /// The keys of all of a chain's addresses. The range leaves out the highest address, which no
    /// key can sign for and no contract has.
    pub fn all_of(chain: ChainKey) -> Range<Self> {
        Self(chain, [0; 20])..Self(chain, [0xff; 20])
    }
}

/// An address in the scope.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Interest {
    pub reason: Reason,
    pub since: u64,
    pub address: Account,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, serde::Serialize)]
pub enum Reason {
    ActivePosition,
    StrategyTarget,
    ProtocolContract,
    RecentCounterparty,
    HighCuriosity,
    Discovered,
}

view_key!(
    /// (chain, hour of the day) → the sketch of that hour.
    UniverseKey(1: u64), b'v' => Sketch
);

/// A HyperLogLog of the addresses that were seen in one hour. `hour` counts from 1970.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Sketch {
    pub hour: u64,
    pub registers: Vec<u8>,
}
