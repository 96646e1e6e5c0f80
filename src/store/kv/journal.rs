//! `journal`: (chain, sequence) → a change to the canonical chain. Entries are only ever appended.

use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::ChainKey;
use crate::{
    block::Header,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// The index of a journal entry, counted from 0 with no gaps.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Sequence(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepKind {
    New,
    Undo,
    /// This block and all below it are final.
    Final,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct JournalEntry {
    pub kind: StepKind,
    pub header: Header,
}

impl Record for JournalEntry {}

/// (chain, sequence) → the journal entry with that sequence.
pub struct JournalKey(pub ChainKey, pub Sequence);

impl Key for JournalKey {
    const FAMILY: ColumnFamily = ColumnFamily::Journal;
    type Value = JournalEntry;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0.0).u64(self.1.0).finish()
    }
}
