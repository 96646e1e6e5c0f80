//! `meta`: chain → its name and the settings that shape its data.

use std::ops::Range;

use bincode::{Decode, Encode};

use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

/// The number that stands for a chain in keys. It is local to a store, and not the EVM chain id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct ChainKey(pub u32);

/// What `partial_idx` means in protocol 3.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Partials {
    /// Partials are pending blocks, which the node is still building. Index 0 is an ordinary block.
    Flash,
    /// Partials are chunks of one payload. Index 0 is the first chunk.
    Chunks,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ChainRecord {
    pub key: ChainKey,
    pub name: String,
    pub chain_id: Option<u64>,
    pub payload_type: Option<String>,
    pub partials: Option<Partials>,
    /// How many block numbers a segment covers.
    pub segment_size: u64,
    /// Whether the blocks come from the simulator.
    pub simulated: bool,
    /// A random number that is part of every journal offset. Each node has its own journal, so an
    /// offset from another node must be recognized instead of misread.
    pub journal_id: u64,
}

impl Record for ChainRecord {}

/// (chain) → the chain's name and settings.
pub struct ChainRecordKey(pub ChainKey);

impl ChainRecordKey {
    pub const ALL: Range<Self> = Self(ChainKey(0))..Self(ChainKey(u32::MAX));
}

impl Key for ChainRecordKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = ChainRecord;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'c').u32(self.0.0).finish()
    }
}
