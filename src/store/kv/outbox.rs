//! `meta`: which keys the stream archive may lack, and whether a takeover is under way.

use std::ops::Range;

use bincode::{Decode, Encode};

use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

/// One state of the replicated keys. Two copies of a store that write on get different ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Revision {
    pub sequence: u64,
    /// A random number that stands for the process that wrote it.
    pub writer: u64,
}

/// What one write changed. The keys are those of the archive, which start with a byte for the family.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct OutboxEntry {
    pub revision: Revision,
    /// The keys that were put or deleted. The store itself has their values.
    pub keys: Vec<Vec<u8>>,
    pub deleted_ranges: Vec<Range<Vec<u8>>>,
}

impl OutboxEntry {
    pub fn of(revision: Revision, keys: Vec<Vec<u8>>) -> Self {
        Self { revision, keys, deleted_ranges: Vec::new() }
    }
}

impl Record for OutboxEntry {}

/// (sequence) → an entry of the outbox.
pub struct OutboxKey(pub u64);

impl OutboxKey {
    pub const ALL: Range<Self> = Self(0)..Self(u64::MAX);
}

impl Key for OutboxKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = OutboxEntry;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'w').u64(self.0).finish()
    }
}

/// This key is present while the store holds only a part of the archive's streams.
pub struct TakeoverKey;

impl Record for () {}

impl Key for TakeoverKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = ();

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b't').finish()
    }
}
