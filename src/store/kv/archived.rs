//! `meta`: the archive that the store relies on, and what each chain has there.

use bincode::{Decode, Encode};

use super::ChainKey;
use crate::{
    ranges::Ranges,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// The key of the archive's URL. The stored URL holds no credentials.
pub struct ArchiveKey;

impl Record for String {}

impl Key for ArchiveKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = String;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'u').finish()
    }
}

/// Which of a chain's blocks are in the archive.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Archived {
    /// The block numbers that the archive held when it was last asked.
    pub published: Ranges,
    /// The canonical blocks whose payloads, rows and index are in the archive alone.
    pub evicted: Ranges,
    pub is_replica: bool,
}

impl Record for Archived {}

/// (chain) → what the chain has in the archive.
pub struct ArchivedKey(pub ChainKey);

impl Key for ArchivedKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Archived;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'o').u32(self.0.0).finish()
    }
}

/// (chain) → the evicted blocks whose headers are also only in the archive.
pub struct ArchiveOnlyKey(pub ChainKey);

impl Key for ArchiveOnlyKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Ranges;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'b').u32(self.0.0).finish()
    }
}

/// In `meta`: (chain) → the published numbers whose objects another node may have uploaded, with other
/// payloads.
pub struct ForeignKey(pub ChainKey);

impl Key for ForeignKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Ranges;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'f').u32(self.0.0).finish()
    }
}
