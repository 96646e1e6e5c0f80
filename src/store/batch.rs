//! A set of changes that reach the disk together or not at all.

use std::ops::Range;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    codec::{Key, Value},
    family::ColumnFamily,
    read::encode_range,
};

/// The bytes that RocksDB adds to each change: a tag, the column family and two lengths.
const FRAMING: usize = 12;

#[derive(Debug, Clone)]
pub(super) enum Change {
    Put(Bytes),
    Delete,
    /// Deletes the keys from the change's own key up to, but not including, this one.
    DeleteUpTo(Vec<u8>),
    /// Writes the value that the key has again, if it has one. That is about this long.
    Rewrite(usize),
}

impl Change {
    pub(super) fn size(&self, key: &[u8]) -> usize {
        FRAMING
            + key.len()
            + match self {
                Self::Put(value) => value.len(),
                Self::Rewrite(len) => *len,
                Self::Delete => 0,
                Self::DeleteUpTo(end) => end.len(),
            }
    }
}

/// One change in a batch, with the key that it applies to.
#[derive(Debug)]
pub(super) struct Entry {
    pub family: ColumnFamily,
    pub key: Vec<u8>,
    pub change: Change,
}

/// Puts and deletes that are written atomically, in the order in which they were added.
#[derive(Debug, Default)]
pub struct Batch {
    changes: Vec<Entry>,
    size: usize,
    is_replicated: bool,
    /// A share of the memory budget, which is given back once the batch is on the local disk.
    pub memory: Option<OwnedSemaphorePermit>,
}

impl Batch {
    pub fn put<K: Key>(&mut self, key: &K, value: &K::Value) {
        self.push(K::FAMILY, key.encode(), Change::Put(value.to_bytes()));
    }

    pub fn delete<K: Key>(&mut self, key: &K) {
        self.push(K::FAMILY, key.encode(), Change::Delete);
    }

    pub fn delete_range<K: Key>(&mut self, range: &Range<K>) {
        if let Some(Range { start, end }) = encode_range(range) {
            self.push(K::FAMILY, start, Change::DeleteUpTo(end));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// About how many bytes the batch adds to the write-ahead log.
    pub fn size(&self) -> usize {
        self.size
    }

    pub(super) fn push(&mut self, family: ColumnFamily, key: Vec<u8>, change: Change) {
        self.size += change.size(&key);
        let entry = Entry { family, key, change };
        self.is_replicated = self.is_replicated || entry.archive_tag().is_some();
        self.changes.push(entry);
    }

    /// Makes the batch wait for the earlier changes to streams, even if it has none itself.
    pub fn follow_streams(&mut self) {
        self.is_replicated = true;
    }

    /// Whether the batch is durable only once the stream archive allows, if there is one.
    pub(super) fn is_replicated(&self) -> bool {
        self.is_replicated
    }

    pub(super) fn changes(&self) -> &[Entry] {
        &self.changes
    }
}
