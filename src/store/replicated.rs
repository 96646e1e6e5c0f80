//! The keys that the stream archive holds too: streams with all that belongs to them, and credentials.
//!
//! In the archive they share one key space, so each starts there with a byte for its column family.

use std::ops::Range;

use bytes::Bytes;

use super::{
    Batch, Direction, Snapshot, StoreError,
    batch::{Change, Entry},
    family::ColumnFamily,
};

/// Each part's first byte in the archive, its family, and the first bytes of its keys in the store.
const PARTS: [(u8, ColumnFamily, Range<u8>); 5] = [
    (CREDENTIALS, ColumnFamily::Meta, b'a'..b'b'),
    (CREDENTIALS, ColumnFamily::Meta, b'j'..b'm'),
    (b'p', ColumnFamily::Producers, 0..0xff),
    (FRAGMENTS, ColumnFamily::Records, 0..0xff),
    (b's', ColumnFamily::Streams, 0..0xff),
];
/// The first byte of API keys and the node's secrets.
pub const CREDENTIALS: u8 = b'm';
/// The first byte of streams' data.
pub const FRAGMENTS: u8 = b'r';
/// The first bytes of all replicated keys lie in this range.
pub const FIRST_BYTES: Range<u8> = CREDENTIALS..b't';

/// A change to replicated keys, which are written as in the archive.
#[derive(Debug, PartialEq, Eq)]
pub enum RawChange {
    Put(Vec<u8>, Bytes),
    Delete(Vec<u8>),
    /// No key in such a range is ever put again, so the archive may delete them at its leisure.
    DeleteRange(Range<Vec<u8>>),
}

impl RawChange {
    /// Returns the key, or the first one of a range.
    pub fn key(&self) -> &[u8] {
        match self {
            Self::Put(key, _) | Self::Delete(key) => key,
            Self::DeleteRange(keys) => &keys.start,
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Put(key, value) => key.len() + value.len(),
            Self::Delete(key) => key.len(),
            Self::DeleteRange(keys) => keys.start.len() + keys.end.len(),
        }
    }
}

impl Entry {
    /// Returns the key's first byte in the archive, if the archive must get this change.
    pub(super) fn archive_tag(&self) -> Option<u8> {
        let holds = |keys: &Range<u8>| self.key.first().is_some_and(|first| keys.contains(first));
        let part = PARTS.iter().find(|(_, family, keys)| *family == self.family && holds(keys));
        part.filter(|_| !matches!(self.change, Change::Rewrite(_))).map(|part| part.0)
    }

    pub(super) fn to_raw(&self) -> Option<RawChange> {
        let tag = self.archive_tag()?;
        let key = tagged(tag, &self.key);
        Some(match &self.change {
            Change::Put(value) => RawChange::Put(key, value.clone()),
            Change::DeleteUpTo(end) => RawChange::DeleteRange(key..tagged(tag, end)),
            Change::Delete | Change::Rewrite(_) => RawChange::Delete(key),
        })
    }
}

fn tagged(tag: u8, key: &[u8]) -> Vec<u8> {
    [&[tag], key].concat()
}

/// Refuses a key that is not replicated, so that an archive cannot write over a chain's records.
fn untagged(key: &[u8]) -> Result<(ColumnFamily, &[u8]), StoreError> {
    let holds = |(tag, _, keys): &&(u8, _, Range<u8>)| matches!(key, [own, first, ..] if own == tag && keys.contains(first));
    let part = PARTS.iter().find(holds).map(|part| (part.1, &key[1..]));
    part.ok_or_else(|| StoreError::corrupt("the stream archive has a key of an unknown kind"))
}

impl Batch {
    pub fn put_raw(&mut self, key: &[u8], value: Bytes) -> Result<(), StoreError> {
        untagged(key).map(|(family, key)| self.push(family, key.to_vec(), Change::Put(value)))
    }

    pub fn delete_raw_range(&mut self, keys: &Range<Vec<u8>>) -> Result<(), StoreError> {
        let ((family, start), (_, end)) = (untagged(&keys.start)?, untagged(&keys.end)?);
        self.push(family, start.to_vec(), Change::DeleteUpTo(end.to_vec()));
        Ok(())
    }

    /// Deletes all streams, and with `credentials` all API keys and secrets too.
    pub fn delete_replicated(&mut self, credentials: bool) {
        for (_, family, keys) in
            PARTS.into_iter().filter(|part| credentials || part.0 != CREDENTIALS)
        {
            self.push(family, vec![keys.start], Change::DeleteUpTo(vec![keys.end]));
        }
    }
}

impl Snapshot<'_> {
    /// Returns the change that gives a replicated key the value that it has now.
    pub fn current(&self, key: Vec<u8>) -> Result<RawChange, StoreError> {
        let (family, own) = untagged(&key)?;
        Ok(match self.with_raw(family, own, |value| Ok(Bytes::copy_from_slice(value)))? {
            Some(value) => RawChange::Put(key, value),
            None => RawChange::Delete(key),
        })
    }

    /// Calls `visit` with every replicated key and its value, in order.
    pub fn replicated<E: From<StoreError>>(
        &self,
        mut visit: impl FnMut(Vec<u8>, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        for (tag, family, keys) in PARTS {
            let mut cursor = self.cursor(family, vec![keys.start]..vec![keys.end], Direction::Up);
            while let Some((key, value)) = cursor.entry()? {
                visit(tagged(tag, key), value)?;
                cursor.advance();
            }
        }
        Ok(())
    }
}
